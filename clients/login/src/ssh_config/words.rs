//! Paths and commands as an ssh config must spell them. In most places, `%` begins a token.

use std::path::Path;

use anyhow::{Context, Result};
use gatepass_model::ClusterId;

use crate::{profile::Profile, program, shell};

pub fn path(path: &Path) -> Result<String> {
    Ok(quoted(&plain(path)?))
}

/// One of our own commands, for `Match exec`.
pub fn for_shell(profile: &Profile, command: &str, cluster: &ClusterId) -> Result<String> {
    let words = [vec![plain(program::path()?)?], arguments(profile, command, cluster)?].concat();
    Ok(quoted(&shell::command(&words)?))
}

/// The same, for `KnownHostsCommand`. ssh runs that with no shell, and looks for no token in the
/// program's own path.
pub fn for_ssh(profile: &Profile, command: &str, cluster: &ClusterId) -> Result<String> {
    let quote =
        |word: &String| if shell::quote(word) == *word { word.clone() } else { quoted(word) };
    let arguments: Vec<_> = arguments(profile, command, cluster)?.iter().map(quote).collect();
    Ok(format!("\"{}\" {}", plain(program::path()?)?, arguments.join(" ")))
}

fn arguments(profile: &Profile, command: &str, cluster: &ClusterId) -> Result<Vec<String>> {
    let mut words = vec![command.to_owned()];
    if profile.user_config.is_none() {
        words.extend(["--dir".to_owned(), plain(&profile.root.path)?]);
    }
    if !profile.is_default() {
        words.extend(["--profile".to_owned(), profile.name.clone()]);
    }
    words.extend(["--cluster".to_owned(), cluster.to_string()]);
    Ok(words)
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('%', "%%"))
}

fn plain(path: &Path) -> Result<String> {
    let text = path.to_str().map(|text| text.replace(std::path::MAIN_SEPARATOR, "/"));
    let is_plain = |text: &String| {
        !text.contains(|c: char| c.is_control() || "\"\\".contains(c)) && !text.contains("${")
    };
    text.filter(is_plain).with_context(|| {
        format!(
            "an ssh config cannot name {}, because of a quote, backslash or other such character",
            path.display()
        )
    })
}
