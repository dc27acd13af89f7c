//! Slurm's own commands, which work with every version of it.

use std::{collections::HashMap, env, path::PathBuf, process::Command};

use anyhow::Result;
use gatepass_model::node::Label;
use gatepass_secrets::token;
use serde::{Deserialize, Serialize};

use crate::{now, program};

/// The most job ids that go on one command line.
const BATCH: usize = 500;
const FINISHED: [&str; 10] = [
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "COMPLETING",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slurm {
    /// The folder of its commands.
    pub commands: PathBuf,
    /// For `SLURM_CONF`.
    pub conf: Option<PathBuf>,
}

/// A job that slurmctld has. It keeps finished ones for some minutes.
pub struct QueuedJob {
    /// Each started task of an array has its own. Those that wait share the array's.
    pub id: u32,
    pub submit_host: String,
    pub session_id: i32,
    pub uid: u32,
    pub submitted: i64,
    pub user: String,
    pub state: String,
    pub admin_comment: String,
}

/// A job as accounting has it.
pub struct AccountedJob {
    pub id: u32,
    /// As Slurm shows it, such as `7_2` for a task of an array.
    pub name: String,
    pub submitted: i64,
    pub user: String,
    pub account: String,
    pub state: String,
    pub cpu_seconds: u64,
    pub label: Option<Label>,
}

impl QueuedJob {
    pub fn is_finished(&self) -> bool {
        FINISHED.contains(&&*self.state)
    }

    pub fn label(&self) -> Option<Label> {
        Label::find(&self.admin_comment)
    }
}

impl Slurm {
    /// As this process's environment has it.
    pub fn find() -> Option<Self> {
        let commands = program::find("squeue")?.parent()?.to_owned();
        Some(Self {
            commands,
            conf: env::var_os("SLURM_CONF").and_then(|it| std::path::absolute(it).ok()),
        })
    }

    /// No user can forge a line, since none can set any of these fields. An account may be free text.
    pub fn queue(&self) -> Result<Vec<QueuedJob>> {
        let fields = "JobID AllocNodes AllocSID UserID SubmitTime UserName State admin_comment";
        let format = format!("--Format={}:", fields.replace(' ', ":|,"));
        let read = |line: &str| {
            let [id, host, session, uid, submitted, user, state, comment] = split(line, "|")?;
            Some(QueuedJob {
                id: id.parse().ok()?,
                submit_host: host.to_owned(),
                session_id: session.parse().ok()?,
                uid: uid.parse().ok()?,
                submitted: submitted.parse().ok()?,
                user: user.to_owned(),
                state: state.to_owned(),
                admin_comment: if comment == "(null)" { String::new() } else { comment.to_owned() },
            })
        };
        let text = program::output(self.command("squeue").args([
            "--noheader",
            "--all",
            "--states=all",
            &format,
        ]))?;
        Ok(text.lines().filter_map(read).collect())
    }

    /// Of the jobs that slurmctld has.
    pub fn accounts(&self) -> Result<HashMap<u32, String>> {
        let separator = unguessable_separator();
        let format = format!("--format=%A{separator}%a");
        let text = program::output(self.command("squeue").args([
            "--noheader",
            "--all",
            "--states=all",
            &format,
        ]))?;
        let read = |line| {
            split(line, &separator).and_then(|[id, name]| Some((id.parse().ok()?, name.to_owned())))
        };
        Ok(text.lines().filter_map(read).collect())
    }

    pub fn accounted(&self, since: i64, user: Option<&str>) -> Result<Vec<AccountedJob>> {
        let separator = unguessable_separator();
        let read = |line: &str| {
            let [id, name, submitted, user, account, state, cpu, comment] =
                split(line, &separator)?;
            Some(AccountedJob {
                id: id.parse().ok()?,
                name: name.to_owned(),
                submitted: submitted.parse().ok()?,
                user: user.to_owned(),
                account: account.to_owned(),
                state: state.split(' ').next()?.to_owned(),
                cpu_seconds: cpu.parse().ok()?,
                label: Label::find(comment),
            })
        };
        let mut command = self.command("sacct");
        command.args([
            "--noheader",
            "--parsable2",
            "--allocations",
            &format!("--delimiter={separator}"),
        ]);
        command.arg("--format=JobIDRaw,JobID,Submit,User,Account,State,CPUTimeRAW,AdminComment");
        // A time of day would be read in the local zone.
        command.arg(format!("--starttime=now-{}seconds", (now() - since).max(1)));
        command.arg(user.map_or_else(|| "--allusers".to_owned(), |user| format!("--user={user}")));
        Ok(program::output(&mut command)?.lines().filter_map(read).collect())
    }

    /// Only an administrator can set this comment. It goes to accounting when the job finishes.
    pub fn set_admin_comment(&self, jobs: &[u32], comment: &str) -> Result<()> {
        in_batches(jobs, |ids| {
            let mut command = self.command("scontrol");
            command.args([
                "update",
                &format!("jobid={}", ids.join(",")),
                &format!("AdminComment={comment}"),
            ]);
            command
        })
    }

    /// For finished jobs, which slurmctld does not let anyone change.
    pub fn set_accounted_comment(&self, jobs: &[u32], comment: &str) -> Result<()> {
        // sacctmgr would end the value at a quote.
        let comment = format!("AdminComment={}", comment.replace(['"', '\''], "`"));
        in_batches(jobs, |ids| {
            let mut command = self.command("sacctmgr");
            command.args([
                "--immediate",
                "modify",
                "job",
                "where",
                &format!("jobid={}", ids.join(",")),
                "set",
                &comment,
            ]);
            command
        })
    }

    pub fn cancel(&self, jobs: &[u32]) -> Result<()> {
        in_batches(jobs, |ids| {
            let mut command = self.command("scancel");
            command.arg("--quiet").args(ids);
            command
        })
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.commands.join(name));
        // These change which jobs are meant, and how they are shown.
        let is_filter = |name: &str| {
            ["SQUEUE_", "SACCT_", "SCANCEL_", "SLURM_CLUSTERS"]
                .iter()
                .any(|it| name.starts_with(it))
        };
        for (name, _) in env::vars_os().filter(|(name, _)| is_filter(&name.to_string_lossy())) {
            command.env_remove(name);
        }
        command.env("SLURM_TIME_FORMAT", "%s").envs(self.conf.iter().map(|it| ("SLURM_CONF", it)));
        command
    }
}

/// One batch that fails does not hold back the others.
fn in_batches(jobs: &[u32], command: impl Fn(Vec<String>) -> Command) -> Result<()> {
    let run = |ids: &[u32]| program::output(&mut command(ids.iter().map(u32::to_string).collect()));
    let results: Vec<_> = jobs.chunks(BATCH).map(run).collect();
    results.into_iter().try_for_each(|result| result.map(drop))
}

/// The last field may have the separator in it.
fn split<'a, const N: usize>(line: &'a str, separator: &str) -> Option<[&'a str; N]> {
    line.splitn(N, separator).map(str::trim).collect::<Vec<_>>().try_into().ok()
}

/// With it, a line break in an account's name makes no line that can be read.
fn unguessable_separator() -> String {
    format!("|{}|", hex::encode(token::random::<6>()))
}
