//! The commands that look at jobs or signal them. Another's job is answered for as if it did not exist.

use std::{fs::File, io::Write, process::Command};

use anyhow::{Context, Result, bail, ensure};
use gatepass_slurm::{
    JobId, Options,
    queries::{self, Query, Scontrol},
};

use super::{Call, own_jobs::joined};

/// Slurm takes an empty list for all jobs. This id is beyond any that it gives.
const NO_JOB: u32 = i32::MAX.cast_unsigned();
const NO_SUCH_JOB: &str = "Invalid job id specified";
/// `scontrol` is run once for each.
const MAX_SHOWN: usize = 200;

impl Call<'_> {
    pub(super) fn squeue(&self) -> Result<u8> {
        let Query { options, jobs: asked } = queries::squeue(&self.request.words)?;
        let own = self.client.queued_jobs("all")?.among(asked.as_deref());
        ensure!(!own.is_empty() || asked.is_none_or(|asked| asked.len() > 1), NO_SUCH_JOB);
        self.list("squeue", &options, own)
    }

    pub(super) fn sacct(&self) -> Result<u8> {
        let Query { options, jobs: asked } = queries::sacct(&self.request.words)?;
        let own = self.client.accounted_jobs(asked.as_deref(), &options)?;
        self.list("sacct", &options, own.among(asked.as_deref()))
    }

    pub(super) fn scancel(&self) -> Result<u8> {
        let Query { options, jobs: asked } = queries::scancel(&self.request.words)?;
        let own = self.client.queued_jobs(if asked.is_some() {
            "all"
        } else {
            "pending,running,suspended"
        })?;
        let jobs = own.among(asked.as_deref());
        let mut code = 0;
        if !jobs.is_empty() && self.is_for_own_user(&options) {
            code = self.run(
                self.command("scancel", &options)?.args(jobs.iter().map(JobId::to_string)),
                None,
            )?;
        }
        match asked.iter().flatten().find(|id| !own.has(id)) {
            Some(id) if !options.has("quiet") => {
                bail!("Kill job error on job id {id}: {NO_SUCH_JOB}")
            }
            _ => Ok(code),
        }
    }

    pub(super) fn sinfo(&self) -> Result<u8> {
        self.run(&mut self.command("sinfo", &queries::sinfo(&self.request.words)?)?, None)
    }

    pub(super) fn scontrol(&self) -> Result<u8> {
        match queries::scontrol(&self.request.words)? {
            Scontrol::ShowJob(Query { options, .. }) if options.has("version") => {
                self.run(&mut self.command("scontrol", &options)?, None)
            }
            Scontrol::ShowJob(query) => self.show_jobs(&query),
            Scontrol::ShowHostnames(hosts) => {
                let hosts = hosts
                    .or_else(|| std::env::var("SLURM_JOB_NODELIST").ok())
                    .context("host list is empty")?;
                self.run(self.client.command("scontrol")?.args(["show", "hostnames", &hosts]), None)
            }
        }
    }

    fn show_jobs(&self, Query { options, jobs: asked }: &Query) -> Result<u8> {
        let own = self.client.queued_jobs("all")?.among(asked.as_deref());
        ensure!(own.len() <= MAX_SHOWN, "that is over {MAX_SHOWN} jobs; name one, or use squeue");
        if own.is_empty() {
            ensure!(asked.is_none(), NO_SUCH_JOB);
            writeln!(File::from(self.streams[1].try_clone()?), "No jobs in the system")?;
        }
        own.iter().try_fold(0, |worst, id| {
            Ok(self
                .run(
                    self.command("scontrol", options)?.args(["show", "job", &id.to_string()]),
                    None,
                )?
                .max(worst))
        })
    }

    fn list(&self, name: &str, options: &Options, mut jobs: Vec<JobId>) -> Result<u8> {
        jobs.retain(|_| self.is_for_own_user(options));
        // With one id alone, squeue would fail if that job had just been forgotten.
        jobs.resize(jobs.len().max(2), NO_JOB.into());
        let only =
            [format!("--user={}", self.client.account.uid), format!("--jobs={}", joined(&jobs)?)];
        self.run(self.command(name, options)?.args(only), None)
    }

    fn command(&self, name: &str, options: &Options) -> Result<Command> {
        let mut command = self.client.command(name)?;
        let formats = self
            .request
            .environment
            .iter()
            .filter(|(name, value)| queries::is_format_variable(name, value));
        command.args(options.arguments()).envs(formats);
        Ok(command)
    }

    fn is_for_own_user(&self, options: &Options) -> bool {
        let account = self.client.account;
        let is_own = |user: &str| user == account.name || user.parse() == Ok(account.uid);
        options
            .get("user")
            .or(options.get("users"))
            .is_none_or(|users| users.split(',').any(is_own))
    }
}
