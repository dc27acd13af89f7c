//! Processes, as `/proc` shows them.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::Read,
    net::IpAddr,
};

use anyhow::Result;
use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, getsid},
};
use procfs::process::{FDTarget, Process, Stat};
use serde::{Deserialize, Serialize};

/// A process's number is used again, but never with the same start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: i32,
    /// In clock ticks since the boot.
    pub started: u64,
}

impl ProcessId {
    /// Returns `None` if there is no such process, or if it has exited.
    pub fn of(pid: i32) -> Option<Self> {
        stat(pid).as_ref().map(Self::from)
    }

    pub fn is_running(self) -> bool {
        Self::of(self.pid) == Some(self)
    }

    /// It is far quicker than [`Self::is_running`], but another process may have the number.
    pub fn may_be_running(self) -> bool {
        kill(Pid::from_raw(self.pid), None).is_ok()
    }

    /// In Unix seconds.
    pub fn start_time(self) -> Option<i64> {
        (procfs::boot_time_secs().ok()? + self.started / procfs::ticks_per_second()).try_into().ok()
    }

    /// Nothing can catch this signal, and a stopped process gets it too.
    pub fn kill(self) -> bool {
        self.signal(Signal::SIGKILL)
    }

    pub fn stop(self) -> bool {
        self.signal(Signal::SIGSTOP)
    }

    /// The kernel's audit session. `pam_loginuid` starts one for each login, and no user can leave it.
    pub fn audit_session(self) -> Option<u32> {
        let id = fs::read_to_string(format!("/proc/{}/sessionid", self.pid)).ok()?;
        id.trim().parse().ok().filter(|&id| id != u32::MAX)
    }

    /// The real one. The owner of its folder in `/proc` would not do, since a process can change that.
    pub fn uid(self) -> Option<u32> {
        // The file also has the process's name, which need not be UTF-8.
        let status = fs::read(format!("/proc/{}/status", self.pid)).ok()?;
        String::from_utf8_lossy(&status)
            .split_once("\nUid:")?
            .1
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    }

    /// Only the start is read, since a process can make its environment any size.
    pub fn environment(self) -> Option<Vec<String>> {
        let mut bytes = Vec::new();
        File::open(format!("/proc/{}/environ", self.pid))
            .ok()?
            .take(1 << 20)
            .read_to_end(&mut bytes)
            .ok()?;
        Some(
            bytes
                .split(|&byte| byte == 0)
                .filter(|it| !it.is_empty())
                .map(|it| String::from_utf8_lossy(it).into())
                .collect(),
        )
    }

    /// The addresses at the other end of its TCP connections.
    pub fn peers(self) -> Result<Vec<IpAddr>> {
        let process = Process::new(self.pid)?;
        let socket = |target| if let FDTarget::Socket(inode) = target { Some(inode) } else { None };
        let sockets: Vec<_> = process.fd()?.flatten().filter_map(|fd| socket(fd.target)).collect();
        let all = process.tcp()?.into_iter().chain(process.tcp6().unwrap_or_default());
        let own = all.filter(|connection| sockets.contains(&connection.inode));
        Ok(own.map(|connection| connection.remote_address.ip().to_canonical()).collect())
    }

    pub fn signal(self, signal: Signal) -> bool {
        self.is_running() && kill(Pid::from_raw(self.pid), signal).is_ok()
    }
}

impl From<&Stat> for ProcessId {
    fn from(stat: &Stat) -> Self {
        Self { pid: stat.pid, started: stat.starttime }
    }
}

pub fn stat(pid: i32) -> Option<Stat> {
    // A process whose first thread has exited shows as a zombie while the others run.
    Process::new(pid).ok()?.stat().ok().filter(|stat| stat.state != 'Z' || stat.num_threads > 1)
}

pub fn all() -> Result<impl Iterator<Item = Stat>> {
    Ok(pids()?.filter_map(stat))
}

/// The process itself, and then those above it.
pub fn ancestry(pid: i32) -> impl Iterator<Item = Stat> {
    std::iter::successors(stat(pid), |child| stat(child.ppid)).take(32)
}

/// The ids of the sessions that have a process. It opens no file for any, so it can be asked often.
pub fn session_ids() -> Result<HashSet<i32>> {
    Ok(pids()?.filter_map(|pid| getsid(Some(Pid::from_raw(pid))).ok()).map(Pid::as_raw).collect())
}

fn pids() -> Result<impl Iterator<Item = i32>> {
    Ok(crate::folders::names("/proc")?.filter_map(|name| name.parse().ok()))
}
