//! A certificate's forced command. It runs as the user, and becomes what sshd would have started.

use std::{env, ffi::OsString};

use anyhow::{Context, Result, ensure};
use gatepass_model::node::RunArguments;
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::{confined, program, session, shell, watch};

/// Processes inherit it, so it shows whose they are after they have left their session.
pub const LABEL_VARIABLE: &str = "GATEPASS_LABEL";
pub const ORIGINAL: &str = "SSH_ORIGINAL_COMMAND";

pub fn run(words: &[String]) -> Result<()> {
    let RunArguments { label, command: forced, confined, .. } =
        RunArguments::read(&words.iter().map(String::as_str).collect::<Vec<_>>())?;
    if confined.is_some() {
        // The sandbox ends with this process, and so with the connection, which is then found to be open.
        set_parent_process_death_signal(Some(Signal::KILL))?;
    }
    match watch::ask() {
        Ok(status) => ensure!(
            !status.has_ended,
            "this access has ended, or sshd has not told gatepass-node of it"
        ),
        // A gateway's work goes on while `watch` is down, and is labelled when it is back.
        Err(_) => session::leave_word()
            .context("gatepass-node is not working on this host; tell its staff")?,
    }
    let original = env::var_os(ORIGINAL);
    let is_sftp_only = forced.as_deref().is_some_and(shell::is_internal_sftp);
    ensure!(original.is_some() || !is_sftp_only, "this access allows only SFTP");
    let line = forced.as_ref().map(OsString::from).or(original);
    if let Some(confined) = confined {
        return confined::command(confined, &label, line, forced.is_some());
    }
    let mut command = shell::command(line)?;
    if forced.is_none() {
        command.env_remove(ORIGINAL);
    }
    program::exec(command.env(LABEL_VARIABLE, label.to_string()))
}
