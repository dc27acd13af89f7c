//! The settings of sshd with which a confined certificate would get more than its terms say.

use std::path::Path;

use anyhow::{Result, bail};

use super::settings::{self, Setting};

/// The user's shell gets the client's variables before any sandbox is made. These only choose a language
/// or a look, and the distributions accept them by default.
const HARMLESS: [&str; 7] =
    ["COLORTERM", "GIT_PROTOCOL", "LANG", "LANGUAGE", "NO_COLOR", "TERM", "XMODIFIERS"];

/// Says what must change before this user's login can be confined.
pub fn check(config: &Path, user: &str) -> Result<()> {
    for setting in settings::read(config)? {
        if let Some(effect) = effect(&setting.keyword, &setting.value)
            && applies(&setting, config, user)?
        {
            bail!("no confined certificate is let in, since with {} {effect}", setting.place);
        }
    }
    Ok(())
}

fn effect(keyword: &str, value: &str) -> Option<&'static str> {
    let mut words = value
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        .map(|word| word.trim_matches('"'));
    match keyword {
        "forcecommand" if value != "none" => {
            Some("ForceCommand replaces the command that makes the sandbox")
        }
        "permittunnel" if words.next() != Some("no") => {
            Some("PermitTunnel gives a network that no certificate can forbid")
        }
        "acceptenv" if !words.all(|name| HARMLESS.contains(&name) || name.starts_with("LC_")) => {
            Some("AcceptEnv lets a client set variables for the shell that starts the sandbox")
        }
        _ => None,
    }
}

/// Only sshd knows all of a connection, so a block that asks about more than the user is taken to apply.
fn applies(setting: &Setting, config: &Path, user: &str) -> Result<bool> {
    let is_by_user = |criteria: &String| {
        criteria
            .split_whitespace()
            .step_by(2)
            .all(|word| ["user", "group"].contains(&&*word.to_lowercase()))
            && !criteria.contains('=')
    };
    if !setting.only_for.as_ref().is_none_or(is_by_user) {
        return Ok(true);
    }
    let in_force = super::in_force(config, user)?;
    let mut lines = in_force.lines().filter_map(|line| line.split_once(' '));
    Ok(lines.any(|(keyword, value)| {
        keyword.eq_ignore_ascii_case(&setting.keyword) && effect(&setting.keyword, value).is_some()
    }))
}
