//! What sshd must be told, and the files that it then reads.

pub mod confinement;
pub mod files;
pub mod log;
pub mod settings;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use gatepass_model::node::is_plain_path;

use crate::{
    Output,
    config::{Config, Sshd},
    output, program,
};

pub fn print_lines(config: &Config, output: Output) -> Result<()> {
    let lines = lines(&config.sshd)?;
    if output.json {
        return output.done(&lines.into_iter().collect(), "");
    }
    output::line(
        "# For gatepass-node. sshd takes the first value of each, so these go before any other.",
    )?;
    lines.iter().try_for_each(|(keyword, value)| output::line(&format!("{keyword} {value}")))
}

pub fn lines(sshd: &Sshd) -> Result<Vec<(&'static str, String)>> {
    let mut lines = vec![
        ("TrustedUserCAKeys", sshd.ca_keys_file().display().to_string()),
        ("RevokedKeys", sshd.revoked_file().display().to_string()),
        // sshd runs no command once a file has matched, so the command reads the site's file instead.
        ("AuthorizedPrincipalsFile", "none".to_owned()),
        ("AuthorizedPrincipalsCommand", principals_command(sshd)?),
        ("AuthorizedPrincipalsCommandUser", "root".to_owned()),
    ];
    // OpenSSH 9.2 lets a later command for principals replace ours, unless this one is set by then.
    if sshd.principals_command.is_some() {
        lines.push((
            "AuthorizedKeysCommand",
            sshd.keys_command.clone().unwrap_or_else(|| "none".to_owned()),
        ));
    }
    Ok(lines)
}

/// The settings that are not among [`lines`], which stand together around the command for principals.
pub fn without_our_lines(mut settings: Vec<settings::Setting>) -> Vec<settings::Setting> {
    while let Some(at) = settings.iter().position(|it| it.value.contains(" principals --user=%u "))
    {
        let has_keys_command = settings.remove(at).value.contains(" --command-user=");
        let mut remove = |at: usize, keyword: &str| {
            if settings.get(at).is_some_and(|it| it.keyword == keyword) {
                settings.remove(at);
            }
        };
        remove(at, "authorizedprincipalscommanduser");
        if has_keys_command {
            remove(at, "authorizedkeyscommand");
        }
        remove(at.wrapping_sub(1), "authorizedprincipalsfile");
    }
    settings
}

/// What `sshd -T` prints for one of this user's logins.
pub fn in_force(config: &Path, user: &str) -> Result<String> {
    // OpenSSH 8.0 needs every part of a connection if there is a Match block.
    let connection =
        format!("user={user},host=gatepass.invalid,addr=0.0.0.0,laddr=0.0.0.0,lport=0");
    program::output(program::command("sshd")?.args(["-T", "-C", &connection, "-f"]).arg(config))
}

/// Where this program is.
pub fn program() -> Result<String> {
    let path =
        std::env::current_exe().context("cannot tell where this program is")?.display().to_string();
    ensure!(
        is_plain_path(&path),
        "install this program at a path with no spaces, and not at {path}"
    );
    Ok(path)
}

/// The site's own settings are arguments, so that sshd fills in their tokens as it always has.
fn principals_command(sshd: &Sshd) -> Result<String> {
    let mut words = vec![program()?, "principals --user=%u --certificate=%k".to_owned()];
    if let Some(file) = &sshd.principals_file {
        words.push(format!(
            "\"--file={}\"",
            file.replacen("~/", "%h/", usize::from(file.starts_with("~/")))
        ));
        words.extend((sshd.strict_modes == Some(false)).then(|| "--no-strict-modes".to_owned()));
    }
    if let Some((command, user)) =
        sshd.principals_command.as_ref().zip(sshd.principals_command_user.as_ref())
    {
        words.push(format!("--command-user={user} -- {command}"));
    }
    Ok(words.join(" "))
}
