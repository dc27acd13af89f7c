//! Proves the whole path with a login whose grant runs out in a few seconds.
//!
//! It uses the host's own config, in an sshd of its own that trusts a throwaway CA and listens nowhere.

use std::{
    fs,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use gatepass_model::{
    node::{Label, RunArguments},
    serial,
};
use gatepass_secrets::token;

use super::Finding;
use crate::{config::Config, folders, now, program, run::LABEL_VARIABLE, sshd};

/// The grant leaves time for a slow login, and the command outlasts it by more than a closing may take.
const GRANT_SECONDS: i64 = 5;
const COMMAND_SECONDS: u64 = 12;

pub fn check(config: &Config, chosen: Option<&str>) -> Result<Finding> {
    folders::create_volatile()?;
    let (folder, user) = (
        tempfile::Builder::new().prefix("login").tempdir_in(folders::DOCTOR)?,
        chosen.unwrap_or("root"),
    );
    let label = Label {
        gateway: "gatepass-node-doctor".parse()?,
        grant: token::random().into(),
        entry: 0,
        person: None,
    };
    certify(folder.path(), user, &label)?;

    let [sshd, config, ca, log] = [
        program::find("sshd").context("sshd is not installed")?,
        config.sshd.config.clone(),
        folder.path().join("ca.pub"),
        folder.path().join("log"),
    ]
    .map(|path| path.display().to_string());
    let server = format!(
        "{sshd} -i -f '{config}' -E {log} -o TrustedUserCAKeys={ca} -o PermitRootLogin=yes"
    );
    let mut ssh = program::command("timeout")?;
    ssh.args(["30", "ssh", "-F", "none", "-i"]).arg(folder.path().join("key"));
    for option in [
        "BatchMode=yes",
        "IdentitiesOnly=yes",
        "IdentityAgent=none",
        "LogLevel=error",
        "StrictHostKeyChecking=no",
        "UserKnownHostsFile=/dev/null",
        &format!("ProxyCommand={server}"),
    ] {
        ssh.args(["-o", option]);
    }
    let (command, began) =
        (format!("printenv {LABEL_VARIABLE}; sleep {COMMAND_SECONDS}"), Instant::now());
    let done = ssh
        .args(["-l", user, "localhost", &command])
        .env("SHELL", "/bin/sh")
        .stdin(Stdio::null())
        .output()?;

    let (said, logged) =
        (String::from_utf8_lossy(&done.stderr), fs::read_to_string(&log).unwrap_or_default());
    if !logged.contains("Accepted publickey") {
        let refusal = format!(
            "sshd did not let {user} in: {}",
            program::summary(&format!("{logged} {said}"))
        );
        ensure!(chosen.is_none(), refusal);
        return Ok(Finding::Warning(format!(
            "nothing is proved, so name an ordinary account with --user; {refusal}"
        )));
    }
    ensure!(
        String::from_utf8_lossy(&done.stdout).contains(&label.to_string()),
        "the command did not start through this program, as when a ForceCommand replaces it. {}",
        program::summary(&said)
    );
    ensure!(
        began.elapsed() < Duration::from_secs(COMMAND_SECONDS),
        "the connection outlived its grant"
    );
    Ok(Finding::Good(format!(
        "{user} logged in, ran a command through this program, and was cut off when the grant ran out"
    )))
}

/// Makes `ca.pub`, and `key` with its certificate.
fn certify(folder: &Path, user: &str, label: &Label) -> Result<()> {
    let keygen = |arguments: &[&str]| {
        program::output(
            program::command("ssh-keygen")?.current_dir(folder).arg("-q").args(arguments),
        )
    };
    // FIPS mode has no Ed25519.
    keygen(&["-t", "ecdsa", "-N", "", "-f", "ca"])?;
    keygen(&["-t", "ecdsa", "-N", "", "-f", "key"])?;
    let terms = RunArguments {
        label: label.clone(),
        until: now() + GRANT_SECONDS,
        command: None,
        confined: None,
    };
    let command = format!("force-command={}", terms.command_line(&sshd::program()?));
    let (id, serial) = (
        format!("user={user} gateway={} ledger=0", label.gateway),
        serial::from_random(token::random()),
    );
    keygen(&[
        "-s",
        "ca",
        "-I",
        &id,
        "-n",
        user,
        "-z",
        &serial.to_string(),
        "-V",
        "-1m:+1m",
        "-O",
        "clear",
        "-O",
        &command,
        "key.pub",
    ])?;
    Ok(fs::remove_file(folder.join("ca"))?)
}
