//! sshd's own word on how a connection logged in.
//!
//! sshd asks about a certificate before its key is proved, and the client may then log in by another way.
//! Only sshd's log says so, and only in the journal can no user forge a line of it.

use std::collections::HashMap;

use anyhow::Result;
use procfs::ticks_per_second;
use serde::Deserialize;

use crate::{connection::Connection, process::ProcessId, program};

/// A connection must close in time even if the journal is slow.
const SECONDS: &str = "1.5";

#[derive(Deserialize)]
struct Line {
    #[serde(rename = "_PID")]
    pid: String,
    /// In microseconds since the boot.
    #[serde(rename = "__MONOTONIC_TIMESTAMP")]
    at: String,
    #[serde(rename = "MESSAGE")]
    message: String,
}

/// Finds those that sshd says it let in without their certificate.
pub fn let_in_otherwise(connections: &[&Connection]) -> Result<Vec<ProcessId>> {
    let Some(journalctl) = program::find("journalctl").filter(|_| !connections.is_empty()) else {
        return Ok(Vec::new());
    };
    let mut command = program::command("timeout")?;
    command.arg(SECONDS).arg(journalctl).args(["--boot", "--quiet", "--output=json", "_UID=0"]);
    command.args(connections.iter().map(|it| format!("_PID={}", it.sshd.pid)));
    let by_pid: HashMap<_, _> =
        connections.iter().map(|it| (it.sshd.pid.to_string(), it)).collect();
    let judge = |Line { pid, at, message }| {
        let Connection { sshd, serial, .. } = by_pid.get(&pid)?;
        // An earlier process may have had the number.
        let is_own = at.parse::<u64>().ok()? >= sshd.started * 1_000_000 / ticks_per_second();
        let has_certificate = message.contains(&format!("(serial {serial})"));
        // With `LogLevel VERBOSE`, a key that was only offered has a line that begins "Accepted key".
        let words: Vec<_> = message.split(' ').take(3).collect();
        let is_login = matches!(words[..], ["Accepted" | "Partial", _, "for"]);
        (is_own && is_login).then_some((*sshd, has_certificate, message.starts_with("Accepted ")))
    };
    let text = program::output(&mut command)?;
    let logins: Vec<_> =
        text.lines().filter_map(|line| judge(serde_json::from_str(line).ok()?)).collect();
    // The certificate may have been one of two factors.
    let used_it =
        |sshd| logins.iter().any(|&(other, has_certificate, _)| other == sshd && has_certificate);
    Ok(logins
        .iter()
        .filter(|&&(sshd, _, is_in)| is_in && !used_it(sshd))
        .map(|login| login.0)
        .collect())
}
