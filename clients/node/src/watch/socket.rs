//! The socket on which `run` tells of a session, and `doctor` asks how things stand.
//!
//! A caller sends nothing. The kernel says who it is, so there is nothing to parse and nothing to forge.

use std::{
    fs::{self, Permissions},
    io::Write,
    os::unix::{
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::sys::socket::{
    self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt, sockopt::PeerCredentials,
};
use serde::{Deserialize, Serialize};

use super::{Watch, connections::why_ended, report::Complaint};
use crate::{
    folders::SOCKET,
    now,
    process::{self, ProcessId},
    session::Session,
};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// The caller is in no open connection of a grant that stands.
    pub has_ended: bool,
    /// Why the log is stale, if it is.
    pub stale: Option<String>,
    pub connections: usize,
}

pub fn ask() -> Result<Status> {
    let stream = UnixStream::from(socket::socket(
        AddressFamily::Unix,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?);
    // The time for writing also bounds the wait for a place in the queue.
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    socket::connect(std::os::fd::AsRawFd::as_raw_fd(&stream), &UnixAddr::new(SOCKET)?)?;
    Ok(serde_json::from_str(&std::io::read_to_string(stream)?)?)
}

pub(super) fn listen() -> Result<UnixListener> {
    fs::remove_file(SOCKET).ok();
    let listener =
        UnixListener::bind(SOCKET).with_context(|| format!("cannot listen on {SOCKET}"))?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
    Ok(listener)
}

pub(super) fn serve(watch: &Watch, listener: &UnixListener) {
    let mut complaint = Complaint::default();
    for stream in listener.incoming() {
        if stream.is_err() {
            thread::sleep(Duration::from_millis(100));
        }
        complaint.report(stream.map_err(Into::into).and_then(|stream| answer(watch, stream)));
    }
}

fn answer(watch: &Watch, mut stream: UnixStream) -> Result<()> {
    let caller = getsockopt(&stream, PeerCredentials)?;
    let has_ended = note_session(watch, caller.pid(), caller.uid())?;
    let stale_seconds = watch.config.read().stale_seconds.get();
    let stale = watch.freshness.lock().doubt(stale_seconds);
    let status = Status { has_ended, stale, connections: watch.connections.lock().count() };
    // The answer fits the socket's buffer, and a caller that has left is no fault.
    stream.write_all(&serde_json::to_vec(&status)?).ok();
    Ok(())
}

/// Says whether the caller must stop. One whose client has hung up already could never be found again.
fn note_session(watch: &Watch, pid: i32, uid: u32) -> Result<bool> {
    let Some(leader) = process::stat(pid).and_then(|caller| ProcessId::of(caller.session)) else {
        return Ok(true);
    };
    // sshd starts each session itself, so its root process is just above the one that runs as the user.
    let above: Vec<_> =
        process::ancestry(leader.pid).take(3).map(|it| ProcessId::from(&it)).collect();
    let found = {
        let mut connections = watch.connections.lock();
        match connections.prove(&above) {
            None => connections.refresh().map(|()| connections.prove(&above))?,
            found => found,
        }
    };
    let Some(connection) = found else { return Ok(true) };
    if let Some(session) = Session::new(&connection, leader, uid, now()) {
        watch.sessions.lock().add(session)?;
    }
    Ok(why_ended(&connection, &watch.known.read(), now()).is_some())
}
