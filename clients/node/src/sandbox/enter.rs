//! A sandbox's first process. It opens the client's paths, starts the command, and ends all the rest with it.

use std::{
    env,
    fs::{self, File},
    io::Write,
    os::unix::{fs::OpenOptionsExt, process::ExitStatusExt},
    process::{self, Command, ExitStatus},
};

use anyhow::{Context, Result};
use gatepass_slurm::{pattern, submission::Environment};
use nix::{
    libc,
    sys::{prctl, signal::SigSet},
    unistd,
};
use rustix::process::{Pid, WaitOptions, wait};

use super::{Program, SCRIPT, Streams, TASK, Task, exit_code, seccomp};
use crate::{broker::channel, shell};

pub fn enter() -> Result<()> {
    // Otherwise the command could trace this process, and make it outlive the connection.
    prctl::set_dumpable(false)?;
    channel::connect()?;
    seccomp::hide_newer_calls()?;
    SigSet::all().thread_unblock()?;
    let Task { program, environment, directory, streams, inherited } =
        serde_json::from_slice(&fs::read(TASK)?)?;
    if let Some(inherited) = inherited {
        inherited.apply();
    }
    let job = environment.get("SLURM_JOB_ID").map_or_else(String::new, |id| format!("job {id} "));
    let directory = directory.or_else(env::home_dir).unwrap_or_default();
    env::set_current_dir(&directory)
        .with_context(|| format!("{job}cannot enter {}", directory.display()))?;
    redirect(&streams, &environment).with_context(|| format!("{job}cannot start"))?;
    let mut command = match program {
        Program::Shell { line } => shell::command(line)?,
        Program::Batch { script, arguments } => {
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o700)
                .open(SCRIPT)?
                .write_all(&script.0)?;
            let mut command = Command::new(SCRIPT);
            command.args(arguments);
            command
        }
        Program::Step { words } => {
            let mut command = Command::new(words.first().context("there is no command")?);
            command.args(&words[1..]);
            command
        }
    };
    let child = command.envs(environment).env("PWD", directory).spawn();
    let child = child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    // Orphans are this process's to wait for too.
    loop {
        match rustix::io::retry_on_intr(|| wait(WaitOptions::empty()))? {
            Some((pid, status)) if pid == Pid::from_child(&child) => {
                process::exit(exit_code(ExitStatus::from_raw(status.as_raw())).into())
            }
            _ => {}
        }
    }
}

/// Several tasks may write to it at once, so each write goes to its end.
pub fn open_output(path: &str, append: bool) -> Result<File> {
    let flags = if append { 0 } else { libc::O_TRUNC };
    File::options()
        .create(true)
        .append(true)
        .custom_flags(flags)
        .open(path)
        .with_context(|| format!("cannot write {path}"))
}

fn redirect(streams: &Streams, environment: &Environment) -> Result<()> {
    let path = |pattern: &str| pattern::expand(pattern, |name| environment.get(name).cloned());
    let open = |pattern: &str| {
        let is_shared = environment.contains_key("SLURM_STEP_ID")
            && !pattern::differs_by(pattern, &["SLURM_PROCID"]);
        open_output(&path(pattern), streams.append || is_shared)
    };
    if let Some(input) = streams.input.as_deref().map(path) {
        unistd::dup2_stdin(File::open(&input).with_context(|| format!("cannot read {input}"))?)?;
    }
    if let Some(output) = &streams.output {
        let file = open(output)?;
        unistd::dup2_stdout(&file)?;
        unistd::dup2_stderr(&file)?;
    }
    if let Some(error) = &streams.error {
        unistd::dup2_stderr(open(error)?)?;
    }
    Ok(())
}
