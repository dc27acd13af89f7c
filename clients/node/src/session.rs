//! One command or shell of a grant's connection. Slurm records the session that submits each job.

use std::{
    collections::HashMap,
    fs::{self, DirEntry, File, Metadata},
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::{Context, Result};
use gatepass_model::node::Label;
use nix::unistd::{User, getsid};
use serde::{Deserialize, Serialize};

use crate::{
    connection::Connection,
    folders::MISSED,
    process::{self, ProcessId},
};

/// The most that are read at once from the folder in which anyone can write.
const MAX_MISSED: usize = 50_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    /// Its number is the session's id, which is not used again while the session has any process.
    pub leader: ProcessId,
    pub label: Label,
    pub uid: u32,
    /// The audit session of its login, if PAM started one.
    pub audit_id: Option<u32>,
    pub began: i64,
    /// When it was found to have no process left.
    #[serde(skip)]
    pub ended: Option<i64>,
}

impl Session {
    /// Returns `None` if the connection's certificate has no label.
    pub fn new(connection: &Connection, leader: ProcessId, uid: u32, began: i64) -> Option<Self> {
        let audit_id = connection.sshd.audit_session().filter(|_| connection.sshd.is_running());
        let audit_id = audit_id.filter(|&id| Some(id) != connection.inherited_audit_session);
        Some(Self { leader, label: connection.label.clone()?, uid, audit_id, began, ended: None })
    }

    pub fn name(&self) -> String {
        format!("{}-{}-{}", self.leader.pid, self.leader.started, self.uid)
    }

    /// A user can claim any leader, and must not displace its true owner by that.
    pub fn key(&self) -> (ProcessId, u32) {
        (self.leader, self.uid)
    }

    /// Whether another session has its id by now.
    pub fn is_replaced(&self) -> bool {
        ProcessId::of(self.leader.pid).is_some_and(|process| process != self.leader)
    }
}

/// For a session that `watch` could not be told of. The file's name is all that it says.
pub fn leave_word() -> Result<()> {
    let leader = ProcessId::of(getsid(None)?.as_raw()).context("this session has no leader")?;
    // sshd has one process as the user above a session, and the one that runs as root above that.
    let mut above = process::ancestry(leader.pid).map(|stat| ProcessId::from(&stat));
    let sshd = above.nth(2).context("this is not an SSH session")?;
    let name = format!("{}-{}-{}-{}", sshd.pid, sshd.started, leader.pid, leader.started);
    File::create(Path::new(MISSED).join(name))
        .with_context(|| format!("cannot write in {MISSED}"))?;
    Ok(())
}

/// A note that `run` has left, or that any user has made up.
pub struct Missed {
    sshd: ProcessId,
    leader: ProcessId,
    file: Metadata,
}

/// Each file is removed as it is read. What is not a file costs next to nothing, and is passed over.
pub fn take_missed() -> Result<Vec<Missed>> {
    let read = |entry: &DirEntry| {
        let numbers: Vec<u64> = entry
            .file_name()
            .to_str()?
            .split('-')
            .map(|part| part.parse().ok())
            .collect::<Option<_>>()?;
        let [sshd, sshd_started, leader, leader_started] = numbers[..] else { return None };
        let id = |pid: u64, started| Some(ProcessId { pid: pid.try_into().ok()?, started });
        Some(Missed {
            sshd: id(sshd, sshd_started)?,
            leader: id(leader, leader_started)?,
            file: entry.metadata().ok()?,
        })
    };
    let entries = fs::read_dir(MISSED).with_context(|| format!("cannot read {MISSED}"))?.flatten();
    let files = entries
        .take(MAX_MISSED * 10)
        .filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_dir()));
    let take = |entry: DirEntry| {
        let missed = read(&entry);
        fs::remove_file(entry.path()).ok().and(missed)
    };
    Ok(files.take(MAX_MISSED).filter_map(take).collect())
}

impl Missed {
    /// A user can claim only their own connections, and a claim touches only their own jobs and processes.
    pub fn session(&self, connections: &HashMap<ProcessId, Connection>) -> Option<Session> {
        let connection = connections.get(&self.sshd)?;
        let uid = User::from_name(&connection.user).ok()??.uid.as_raw();
        Session::new(connection, self.leader, uid, self.file.ctime())
            .filter(|_| self.file.uid() == uid)
    }
}
