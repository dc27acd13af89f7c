//! Other programs, which the node finds and runs.

use std::{
    env,
    ffi::OsString,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_model::text;
use nix::unistd::User;
use rustix::process::{Signal, set_parent_process_death_signal};

/// Looks on the `PATH`, and then where root's programs are.
pub fn find(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin", "/usr/bin"].map(PathBuf::from));
    folders.filter(|it| it.is_absolute()).map(|it| it.join(name)).find(|it| it.is_file())
}

pub fn command(name: &str) -> Result<Command> {
    Ok(Command::new(find(name).with_context(|| format!("{name} is not installed"))?))
}

/// Its arguments are the program that the user runs, and that program's own.
pub fn as_user(user: &User) -> Result<Command> {
    let mut command = command("setpriv")?;
    command
        .args([format!("--reuid={}", user.uid), format!("--regid={}", user.gid)])
        .args(["--init-groups", "--"]);
    command.env("USER", &user.name).env("LOGNAME", &user.name).env("HOME", &user.dir);
    Ok(command)
}

/// It returns only if it fails.
pub fn exec(command: &mut Command) -> Result<()> {
    let error = command.exec();
    bail!("cannot run {}: {error}", command.get_program().display())
}

pub fn exec_until_parent_ends(program: &Path, arguments: &[OsString]) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::TERM))?;
    exec(Command::new(program).args(arguments))
}

/// Gives what it printed. If it fails, the error has what it said.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let done =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    let [out, said] = [&done.stdout, &done.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(
        done.status.success(),
        "{name} failed: {}",
        summary(if said.is_empty() { &out } else { &said })
    );
    Ok(out.into_owned())
}

/// What a program said, on one line.
pub fn summary(said: &str) -> String {
    text::excerpt(&said.split_whitespace().collect::<Vec<_>>().join(" "))
}
