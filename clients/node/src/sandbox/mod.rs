//! The sandbox in which a confined grant's commands and jobs run. bubblewrap makes it.

mod account;
mod enter;
mod folder;
mod mounts;
mod plan;
mod seccomp;
mod sockets;
mod trusted;

use std::{
    fs::File,
    io::{Seek, Write},
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{Child, Command, ExitStatus},
    thread,
    time::Duration,
};

pub use account::Account;
use anyhow::{Context, Result, ensure};
pub use enter::{enter, open_output};
use nix::sys::signal::{SigSet, Signal};
pub use plan::{Inherited, Plan, Program, Script, Settings, Streams, Task};
use rustix::fs::{MemfdFlags, memfd_create};
use signal_hook::iterator::Signals;

use crate::{
    folders,
    process::{self, ProcessId},
};

/// These are paths inside the sandbox.
pub const BROKER: &str = "/run/gatepass/broker";
const PROGRAM: &str = "/run/gatepass/gatepass-node";
const TASK: &str = "/run/gatepass/task.json";
const SCRIPT: &str = "/run/gatepass/slurm_script";
const JOB_ERRORS: &str = "/run/gatepass/job-errors.log";

/// These are meant for the command, which may catch them. Those around it must outlast them.
const FOR_THE_COMMAND: [Signal; 5] =
    [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGUSR1, Signal::SIGUSR2];

pub struct Sandbox(Child);

/// It must be called before any thread is started, since the folders are passed by inheritance.
pub fn start(plan: &Plan, account: &Account, broker: &Path) -> Result<Sandbox> {
    ensure!(plan.settings.enabled, "this host runs nothing for confined grants");
    let bubblewrap = &plan.settings.bubblewrap;
    let mounts = mounts::Mounts::new(plan, account, broker)?;
    let mut command = Command::new(bubblewrap);
    command.env_clear().current_dir("/").args([
        "--unshare-all",
        "--die-with-parent",
        "--as-pid-1",
        "--cap-drop",
        "ALL",
    ]);
    command
        .env("HOME", &account.home)
        .env("SHELL", &account.shell)
        .envs(["USER", "LOGNAME"].map(|it| (it, &account.name)));
    command.env("PATH", "/usr/local/bin:/usr/bin:/bin");
    command.args(plan.confined.confinement.network.then_some("--share-net"));
    command.args(mounts.arguments()).args(["--", PROGRAM, "enter"]);

    let mut signals = Signals::new(FOR_THE_COMMAND.map(|signal| signal as i32))?;
    // bubblewrap inherits the mask, and `enter` clears it.
    let blocked: SigSet = FOR_THE_COMMAND.into_iter().collect();
    blocked.thread_block()?;
    let child = command.spawn();
    blocked.thread_unblock()?;
    let child = child.with_context(|| {
        format!("nothing has run, since there is no bubblewrap at {}", bubblewrap.display())
    })?;
    let pid = child.id().cast_signed();
    thread::spawn(move || signals.forever().for_each(|signal| _ = forward(signal, pid)));
    Ok(Sandbox(child))
}

/// What a start-up file has left open would be a way out. Call this before anything is opened.
pub fn close_inherited_files() -> Result<()> {
    let numbers: Vec<i32> =
        folders::names("/proc/self/fd")?.filter_map(|name| name.parse().ok()).collect();
    for number in numbers.into_iter().filter(|&number| number > 2) {
        nix::unistd::close(number).ok();
    }
    Ok(())
}

impl Sandbox {
    pub fn wait(mut self) -> Result<u8> {
        Ok(exit_code(self.0.wait()?))
    }
}

/// As a shell gives it.
pub fn exit_code(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| code.try_into().ok()).unwrap_or(u8::MAX)
}

/// A file that no other process can find, ready to be read from its start.
pub fn memory_file(bytes: &[u8]) -> Result<File> {
    let mut file = File::from(memfd_create("gatepass", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes)?;
    file.rewind()?;
    Ok(file)
}

/// Passes on a signal that only this process got, as from `sbatch --signal=B:USR1`.
fn forward(signal: i32, bubblewrap: i32) -> Option<bool> {
    // One that went to every process shows as pending in bubblewrap, and the command has it already.
    thread::sleep(Duration::from_millis(100));
    let pending = procfs::process::Process::new(bubblewrap).ok()?.status().ok()?.shdpnd;
    if pending & (1 << (signal - 1)) != 0 {
        return None;
    }
    let first_child = |parent| {
        process::all().ok()?.filter(|it| it.ppid == parent).min_by_key(|it| (it.starttime, it.pid))
    };
    let command = first_child(first_child(bubblewrap)?.pid)?;
    Some(ProcessId::from(&command).signal(signal.try_into().ok()?))
}
