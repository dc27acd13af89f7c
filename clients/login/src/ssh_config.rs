//! The ssh config file that is ours.

use std::{fmt::Write, path::Path};

use anyhow::{Context, Result, ensure};
use gatepass_model::ClusterId;

use crate::{
    cluster::Cluster,
    folder::{self, Folder},
    state::State,
};

const HEADING: &str = "# Written by gatepass-login, which will overwrite any change.\n";

/// Fails now for what would fail after the user has signed in.
pub fn check(folder: &Folder, identity: &Path) -> Result<()> {
    let is_ours = folder.read(folder::SSH_CONFIG)?.is_none_or(|text| text.starts_with(HEADING));
    ensure!(
        is_ours,
        "{} is somebody else's file; choose another --dir",
        folder.file(folder::SSH_CONFIG).display()
    );
    path(identity).and(renew_command(folder)).map(drop)
}

/// Those that our config names.
pub fn clusters(folder: &Folder) -> Result<Vec<ClusterId>> {
    let config = folder
        .read(folder::SSH_CONFIG)?
        .filter(|text| text.starts_with(HEADING))
        .unwrap_or_default();
    Ok(config.lines().filter_map(|line| line.strip_prefix("Host ")?.parse().ok()).collect())
}

/// The site chooses its clusters' ids, and must not name a file of the user's own with one.
pub fn check_names(folder: &Folder, clusters: &[Cluster]) -> Result<()> {
    let ours = self::clusters(folder)?;
    for Cluster { id, .. } in clusters.iter().filter(|cluster| !ours.contains(&cluster.id)) {
        for file in
            [folder::certificate(id), folder::known_hosts(id)].map(|name| folder.file(&name))
        {
            ensure!(
                folder.user_config.is_some() || !file.exists(),
                "{} is somebody else's file; choose another --dir",
                file.display()
            );
        }
    }
    Ok(())
}

pub fn write(folder: &Folder, state: &State, clusters: &[Cluster]) -> Result<()> {
    let (mut text, renew) = (HEADING.to_owned(), renew_command(folder)?);
    for Cluster { id, host, known_hosts, .. } in clusters {
        let held = state.clusters.iter().find(|held| held.id == *id);
        let Some(held) = held else { continue };
        // The settings do not depend on this match, so a certificate that is still valid works while
        // the site is down.
        writeln!(text, "\nMatch originalhost {id} exec \"{renew} --cluster {id}\"\nHost {id}")?;
        if let Some((name, port)) = host {
            writeln!(text, "    HostName {name}\n    Port {port}")?;
        }
        if let Some(certificate) = &held.certificate {
            writeln!(text, "    User {}", certificate.username)?;
        }
        writeln!(text, "    IdentityFile \"{}\"\n    IdentitiesOnly yes", path(&state.identity)?)?;
        writeln!(
            text,
            "    CertificateFile \"{}\"",
            path(&folder.file(&folder::certificate(id)))?
        )?;
        let file = folder::known_hosts(id);
        if known_hosts.is_empty() {
            folder.remove(&file)?;
        } else {
            folder.write(&file, &(known_hosts.join("\n") + "\n"))?;
            writeln!(text, "    UserKnownHostsFile \"{}\"", path(&folder.file(&file))?)?;
            writeln!(text, "    StrictHostKeyChecking yes\n    UpdateHostKeys no")?;
        }
    }
    folder.write(folder::SSH_CONFIG, &text)
}

fn renew_command(folder: &Folder) -> Result<String> {
    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let mut words = vec![path(&program)?, "renew".to_owned()];
    if folder.user_config.is_none() {
        words.extend(["--dir".to_owned(), path(&folder.path)?]);
    }
    let is_word =
        |word: &String| word.chars().all(|c| c.is_alphanumeric() || "/.:_-~+".contains(c));
    ensure!(
        !cfg!(windows) || words.iter().all(is_word),
        "on Windows, ssh cannot run a command with a space or other such character in a path: {}",
        words.join(" ")
    );
    Ok(shell_words(&words))
}

/// A path as it can stand between double quotes in the config, where `%` begins a token.
fn path(path: &Path) -> Result<String> {
    let text = path.to_str().map(|text| text.replace(std::path::MAIN_SEPARATOR, "/"));
    let is_plain = |text: &String| {
        !text.contains(|c: char| c.is_control() || "\"\\".contains(c)) && !text.contains("${")
    };
    let text = text.filter(is_plain).with_context(|| {
        format!(
            "an ssh config cannot name {}, because of a quote, backslash or other such character",
            path.display()
        )
    })?;
    Ok(text.replace('%', "%%"))
}

/// Versions of ssh disagree on what a backslash before an apostrophe means, so an apostrophe is
/// written in octal. Windows runs the command with no such quoting at all.
fn shell_words(words: &[String]) -> String {
    let quoted = words.iter().map(|word| match word {
        _ if cfg!(windows) => word.clone(),
        _ if word.contains('\'') => {
            format!("$(printf '{}')", word.replace('\'', r"\047").replace("%%", r"\045"))
        }
        _ => format!("'{word}'"),
    });
    let line = quoted.collect::<Vec<_>>().join(" ");
    if line.contains("$(printf") { format!("set -f; IFS=; {line}") } else { line }
}
