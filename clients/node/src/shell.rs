//! What sshd would have started for a client's command line.

use std::{
    env,
    ffi::OsString,
    fs,
    io::{self, IsTerminal, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

const INTERNAL_SFTP: &str = "internal-sftp";
const SFTP_FOLDERS: [&str; 4] =
    ["/usr/lib/openssh", "/usr/libexec/openssh", "/usr/lib/ssh", "/usr/libexec/ssh"];

/// With no line, it is a login shell.
pub fn command(line: Option<OsString>) -> Result<Command> {
    line.map_or_else(|| Ok(login_shell()), for_line)
}

pub fn is_internal_sftp(line: &str) -> bool {
    sftp_arguments(line).is_some()
}

/// Whether it is the far end of SFTP, scp or rsync.
pub fn is_transfer(line: &str) -> bool {
    let program = line.split_whitespace().next().and_then(|path| path.rsplit('/').next());
    matches!(program, Some(INTERNAL_SFTP | "sftp-server" | "scp" | "rsync"))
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
    let path = PathBuf::from(env::var_os("SHELL").unwrap_or_default());
    // A sandbox may not have the user's own.
    let path = if path.is_file() { path } else { "/bin/sh".into() };
    let mut name = OsString::from(prefix);
    name.push(path.file_name().unwrap_or_default());
    let mut command = Command::new(path);
    command.arg0(name);
    command
}
