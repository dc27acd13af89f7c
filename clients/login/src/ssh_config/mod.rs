//! The ssh config file that is ours. It is made afresh from every profile's state.

mod entry;
mod plan;
mod words;

use std::{
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Result, ensure};
use gatepass_model::ClusterId;

use crate::{
    cluster::{self, Host},
    folder::{self, SSH_CONFIG},
    profile::Profile,
    state::State,
};

const HEADING: &str = "# Written by gatepass-login, which will overwrite any change.\n";
/// This lock is apart from the profiles' locks, which are held while a site is slow to answer.
const LOCK: &str = "ssh_config.lock";

/// Fails now for what would fail after the user has signed in.
pub fn check(profile: &Profile, identity: &Path) -> Result<()> {
    ensure!(
        profile.root.read(SSH_CONFIG)?.is_none_or(|text| text.starts_with(HEADING)),
        "{} is somebody else's file; choose another --dir",
        profile.root.file(SSH_CONFIG).display()
    );
    words::path(identity).and(words::path(&profile.folder.path))?;
    words::for_shell(profile, "renew", &ClusterId::default()).map(drop)
}

/// Writes the file, or removes it if no profile is left.
pub fn write(profile: &Profile) -> Result<()> {
    let _lock = profile.root.lock(LOCK)?;
    let profiles = profile.all();
    if profiles.is_empty() {
        profile.root.remove(SSH_CONFIG)?;
        return profile.root.remove(LOCK);
    }
    // A damaged profile says so when it is used, and must not take the others with it.
    let read = |each: Profile| {
        let state = each.folder.check_owner().and_then(|()| State::read(&each)).ok()??;
        Some((each, state))
    };
    let mut grants: Vec<_> = profiles.into_iter().filter_map(read).collect();
    grants.sort_by_key(|(each, state)| (!each.is_default(), state.first_signed_in_at));
    let user_config =
        profile.user_config.as_deref().and_then(|file| folder::read_if_there(file).ok()?);
    let has_old_ssh = grants.iter().any(|(_, state)| state.has_old_ssh);
    let mut text = HEADING.to_owned();
    for entry in plan::entries(&grants, &user_config.unwrap_or_default()) {
        entry.write(&mut text, has_old_ssh)?;
    }
    profile.root.write(SSH_CONFIG, &text)
}

/// This profile's clusters, as the file has them.
pub fn clusters(profile: &Profile) -> Result<Vec<ClusterId>> {
    let of_profile =
        |alias: &str| alias.split('.').next()?.parse().ok().filter(|id| profile.alias(id) == alias);
    Ok(read(profile)?.lines().filter_map(|line| of_profile(line.strip_prefix("Host ")?)).collect())
}

/// Where the file says that a cluster is.
pub fn host(profile: &Profile, cluster: &ClusterId) -> Option<Host> {
    let (text, heading) = (read(profile).ok()?, format!("Host {}", profile.alias(cluster)));
    let mut lines = text.lines().skip_while(|line| *line != heading).skip(1).map(str::trim);
    let (name, port) =
        (lines.next()?.strip_prefix("HostName ")?, lines.next()?.strip_prefix("Port ")?);
    cluster::host(&format!("[{name}]:{port}"))
}

/// Whether this computer's ssh is from before 8.5, which added `KnownHostsCommand`. Such an ssh
/// refuses a whole config that has that word. Returns `None` if ssh cannot be run.
pub fn is_ssh_old() -> Option<bool> {
    let mut ssh = Command::new("ssh");
    ssh.args(["-G", "-F", "none", "-o", "KnownHostsCommand=none", "localhost"]);
    Some(!ssh.stdin(Stdio::null()).output().ok()?.status.success())
}

fn read(profile: &Profile) -> Result<String> {
    Ok(profile.root.read(SSH_CONFIG)?.filter(|text| text.starts_with(HEADING)).unwrap_or_default())
}
