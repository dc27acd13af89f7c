//! Which jobs are the client's: the user's that have the folder of its jobs as their working directory.

use std::{collections::BTreeMap, process::Command};

use anyhow::{Result, ensure};
use gatepass_slurm::{JobId, Options};

use super::Client;
use crate::program;

/// More would not fit in one argument.
const MAX_NAMED: usize = 10_000;

/// Each id, with its array's id, or with itself if it is in no array.
pub struct OwnJobs(BTreeMap<u32, u32>);

impl Client<'_> {
    /// Those that slurmctld has, which keeps finished ones for some minutes.
    pub(super) fn queued_jobs(&self, states: &str) -> Result<OwnJobs> {
        let mut squeue = self.command("squeue")?;
        squeue.args(["--noheader", "--all", "--format=%A|%F|%Z"]).arg(format!("--states={states}"));
        self.own_among(squeue)
    }

    /// Those that accounting has, among `jobs` and the times and states of `options`.
    pub(super) fn accounted_jobs(
        &self,
        jobs: Option<&[JobId]>,
        options: &Options,
    ) -> Result<OwnJobs> {
        let mut sacct = self.command("sacct")?;
        sacct.args([
            "--noheader",
            "--parsable2",
            "--allocations",
            "--format=JobIDRaw,JobID,WorkDir",
        ]);
        sacct.args(
            options.arguments_among(|name| ["starttime", "endtime", "state"].contains(&name)),
        );
        let whole =
            |jobs: &[JobId]| joined(&jobs.iter().map(|id| id.job.into()).collect::<Vec<_>>());
        sacct.args(jobs.map(whole).transpose()?.map(|ids| format!("--jobs={ids}")));
        self.own_among(sacct)
    }

    fn own_among(&self, mut list: Command) -> Result<OwnJobs> {
        let (folder, mut own) = (self.job_folder(), BTreeMap::new());
        let read = |line: &str| {
            let (id, rest) = line.split_once('|')?;
            let (array, directory) = rest.split_once('|')?;
            let ids = id.parse::<u32>().ok().zip(array.split('_').next()?.parse::<u32>().ok());
            ids.filter(|_| folder.as_os_str() == directory)
        };
        for (id, array) in program::output(list.arg(format!("--user={}", self.account.uid)))?
            .lines()
            .filter_map(read)
        {
            own.extend([(id, array), (array, array)]);
        }
        Ok(OwnJobs(own))
    }
}

impl OwnJobs {
    pub fn has(&self, id: &JobId) -> bool {
        self.0.contains_key(&id.job)
    }

    /// With `None`, it gives them all.
    pub fn among(&self, asked: Option<&[JobId]>) -> Vec<JobId> {
        match asked {
            Some(asked) => asked.iter().filter(|id| self.has(id)).cloned().collect(),
            None => {
                self.0.iter().filter(|(id, array)| id == array).map(|(&id, _)| id.into()).collect()
            }
        }
    }
}

pub fn joined(jobs: &[JobId]) -> Result<String> {
    ensure!(jobs.len() <= MAX_NAMED, "that is over {MAX_NAMED} jobs; ask for fewer at a time");
    Ok(jobs.iter().map(JobId::to_string).collect::<Vec<_>>().join(","))
}
