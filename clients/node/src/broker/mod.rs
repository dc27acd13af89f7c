//! Runs Slurm's commands for a sandbox, which cannot reach munge.
//!
//! The broker runs as the user, outside the sandbox, and lasts as long as that does. Its jobs come from
//! the connection's own session, so `watch` labels them like any others.

pub mod channel;
mod own_jobs;
mod queries;
pub mod shim;
mod submit;

use std::{
    os::fd::OwnedFd,
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use anyhow::{Context, Result, bail, ensure};
use channel::{Channel, Listener, Request};
use gatepass_model::confinement::Access;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::{
    confined, output,
    process::ProcessId,
    sandbox::{self, Account, Plan, Program},
};

/// In the folder of an owner's jobs. It has what went wrong before a job could open its own output.
pub const ERRORS: &str = "errors.log";
/// A job may have an `srun` for each of its processors.
const MAX_CALLS: usize = 256;

pub struct Broker<'a> {
    client: Client<'a>,
    listener: Listener,
    folder: TempDir,
}

/// The sandbox that is calling.
struct Client<'a> {
    plan: &'a Plan,
    account: &'a Account,
}

/// One of Slurm's commands, as the client has called it.
struct Call<'a> {
    client: &'a Client<'a>,
    channel: &'a Channel,
    request: Request,
    streams: [OwnedFd; 3],
}

impl<'a> Broker<'a> {
    pub fn new(plan: &'a Plan, account: &'a Account) -> Result<Self> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new()
            .prefix("gatepass-node-")
            .permissions(private)
            .tempdir_in("/tmp");
        let folder = folder.context("nothing has run, since the broker cannot write in /tmp")?;
        Ok(Self {
            client: Client { plan, account },
            listener: channel::listen(&folder.path().join("broker"))?,
            folder,
        })
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("broker")
    }

    /// Gives the sandbox's exit code.
    pub fn serve_until(self, sandbox_ends: impl FnOnce() -> Result<u8>) -> Result<u8> {
        let (Self { client, listener, folder }, calls) = (self, AtomicUsize::new(0));
        let (client, listener, calls) = (&client, &listener, &calls);
        thread::scope(|scope| {
            let server = scope.spawn(move || {
                // The first call only says that the sandbox stands. Nothing else needs the path then.
                listener.accept()?;
                drop(folder);
                while let Some(channel) = listener.accept() {
                    if calls.load(Relaxed) >= MAX_CALLS {
                        channel.reply(Err(format!(
                            "over {MAX_CALLS} of Slurm's commands are running here"
                        )));
                        continue;
                    }
                    calls.fetch_add(1, Relaxed);
                    scope.spawn(move || {
                        channel
                            .reply(client.answer(&channel).map_err(|error| output::causes(&error)));
                        calls.fetch_sub(1, Relaxed);
                    });
                }
                Some(())
            });
            let code = sandbox_ends();
            listener.close();
            ensure!(
                matches!(server.join(), Ok(Some(()))),
                "nothing has run, since bubblewrap could not make the sandbox; this host's staff can find why with `gatepass-node doctor`"
            );
            code
        })
    }
}

impl Client<'_> {
    fn answer(&self, channel: &Channel) -> Result<u8> {
        let (request, streams) = channel.receive()?;
        ensure!(
            self.plan.confined.confinement.access == Access::Jobs,
            "this access is to files only, and allows no jobs"
        );
        let call = Call { client: self, channel, request, streams };
        match (&*call.request.command, &self.plan.task.program) {
            ("sbatch", Program::Shell { .. }) => call.sbatch(),
            // Such a job would have no label, and could go on submitting after the grant had ended.
            ("sbatch", _) => {
                bail!("with this access, a job cannot submit jobs; use --dependency or --array")
            }
            ("srun", Program::Batch { .. }) => call.srun(),
            ("srun", _) => {
                bail!("with this access, srun works only in the script of a job; use sbatch")
            }
            ("squeue", _) => call.squeue(),
            ("sacct", _) => call.sacct(),
            ("scancel", _) => call.scancel(),
            ("scontrol", _) => call.scontrol(),
            ("sinfo", _) => call.sinfo(),
            _ => bail!("this is not one of Slurm's commands"),
        }
    }

    /// No variable of the client's is set, nor any from the user's start-up files.
    fn command(&self, name: &str) -> Result<Command> {
        let slurm =
            self.plan.slurm.as_ref().context("this host has no Slurm for confined grants")?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("until-parent-ends").arg("--").arg(slurm.commands.join(name));
        command
            .env_clear()
            .current_dir("/")
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", &self.account.home);
        command
            .envs(confined::variables(|name| name == "SLURM_CONF"))
            .envs(slurm.conf.iter().map(|it| ("SLURM_CONF", it)));
        Ok(command)
    }

    fn job_folder(&self) -> PathBuf {
        self.account.job_folder(&self.plan.confined.owner)
    }
}

impl Call<'_> {
    /// It prints straight to the client's streams, and is ended if the client leaves first.
    fn run(&self, command: &mut Command, input: Option<OwnedFd>) -> Result<u8> {
        let [own_input, output, error] = self.streams.each_ref().map(OwnedFd::try_clone);
        let child =
            command.stdin(input.map_or(own_input, Ok)?).stdout(output?).stderr(error?).spawn();
        let mut child =
            child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let process = ProcessId::of(child.id().cast_signed());
        thread::scope(|scope| {
            scope.spawn(|| {
                self.channel.wait_for_caller_to_leave();
                process.map(|process| process.signal(Signal::SIGTERM))
            });
            let status = child.wait();
            self.channel.stop_waiting();
            Ok(sandbox::exit_code(status?))
        })
    }
}
