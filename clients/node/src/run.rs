//! A certificate's forced command. It runs as the user, and becomes what sshd would have started.

use std::{
    env,
    ffi::OsString,
    fs,
    io::{self, IsTerminal, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_model::node::RunArguments;

use crate::{session, watch};

/// Processes inherit it, so it shows whose they are after they have left their session.
pub const LABEL_VARIABLE: &str = "GATEPASS_LABEL";
const ORIGINAL: &str = "SSH_ORIGINAL_COMMAND";
const INTERNAL_SFTP: &str = "internal-sftp";
const SFTP_FOLDERS: [&str; 4] =
    ["/usr/lib/openssh", "/usr/libexec/openssh", "/usr/lib/ssh", "/usr/libexec/ssh"];

pub fn run(words: &[String]) -> Result<()> {
    let RunArguments { label, command: forced, .. } =
        RunArguments::read(&words.iter().map(String::as_str).collect::<Vec<_>>())?;
    match watch::ask() {
        Ok(status) => ensure!(!status.has_ended, "this access has ended"),
        // A gateway's work goes on while `watch` is down, and is labelled when it is back.
        Err(_) => session::leave_word()
            .context("gatepass-node is not working on this host; tell its staff")?,
    }
    let original = env::var_os(ORIGINAL);
    let is_sftp_only = forced.as_deref().and_then(sftp_arguments).is_some();
    ensure!(original.is_some() || !is_sftp_only, "this access allows only SFTP");
    let line = forced.as_ref().map(OsString::from).or(original);
    let mut command = line.map_or_else(|| Ok(login_shell()), for_line)?;
    if forced.is_none() {
        command.env_remove(ORIGINAL);
    }
    let error = command.env(LABEL_VARIABLE, label.to_string()).exec();
    bail!("cannot run {}: {error}", command.get_program().display())
}

pub fn sftp_server() -> Result<PathBuf> {
    let mut paths = SFTP_FOLDERS.iter().map(|folder| Path::new(folder).join("sftp-server"));
    paths
        .find(|path| path.is_file())
        .context("OpenSSH's sftp-server is not installed, so SFTP and scp cannot work")
}

fn for_line(line: OsString) -> Result<Command> {
    // sshd's built-in server is not a program, but `sftp-server` has the same code and flags.
    if let Some(arguments) = line.to_str().and_then(sftp_arguments) {
        let mut server = Command::new(sftp_server()?);
        server.args(arguments);
        return Ok(server);
    }
    let mut shell = shell("");
    shell.arg("-c").arg(line);
    Ok(shell)
}

fn sftp_arguments(line: &str) -> Option<impl Iterator<Item = &str>> {
    let mut words = line.split_whitespace();
    (words.next() == Some(INTERNAL_SFTP)).then_some(words)
}

/// sshd shows no message of the day for a forced command, so that is done here.
fn login_shell() -> Command {
    let is_hushed = env::home_dir().is_some_and(|home| home.join(".hushlogin").exists());
    if io::stdin().is_terminal() && !is_hushed {
        let mut terminal = io::stdout();
        terminal
            .write_all(&fs::read("/etc/motd").unwrap_or_default())
            .and_then(|()| terminal.flush())
            .ok();
    }
    shell("-")
}

/// A shell is a login shell if its name begins with a hyphen.
fn shell(prefix: &str) -> Command {
    let path = PathBuf::from(env::var_os("SHELL").unwrap_or_else(|| "/bin/sh".into()));
    let mut name = OsString::from(prefix);
    name.push(path.file_name().unwrap_or_default());
    let mut command = Command::new(path);
    command.arg0(name);
    command
}
