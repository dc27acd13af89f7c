//! The files that ssh and other programs read for each cluster.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gatepass_model::ClusterId;

use crate::{
    cluster::Cluster,
    folder::{self, Folder},
    profile::Profile,
    ssh_config,
    state::State,
};

pub fn certificate(cluster: &ClusterId) -> String {
    format!("{cluster}-cert.pub")
}

pub fn known_hosts(cluster: &ClusterId) -> String {
    format!("{cluster}.known_hosts")
}

/// Libraries look for a certificate only beside its key, so the key has a name for each cluster.
fn key(cluster: &ClusterId) -> String {
    format!("{cluster}.key")
}

fn beside_key(cluster: &ClusterId) -> String {
    format!("{}-cert.pub", key(cluster))
}

/// The site chooses its clusters' ids, and must not name a file of the user's own with one.
pub fn check_names(profile: &Profile, clusters: &[Cluster]) -> Result<()> {
    if profile.user_config.is_some() || !profile.is_default() {
        return Ok(());
    }
    let ours = ssh_config::clusters(profile)?;
    for Cluster { id, .. } in clusters.iter().filter(|cluster| !ours.contains(&cluster.id)) {
        for file in [certificate(id), known_hosts(id), key(id), beside_key(id)]
            .map(|name| profile.folder.file(&name))
        {
            ensure!(
                !file.exists(),
                "{} is somebody else's file; choose another --dir",
                file.display()
            );
        }
    }
    Ok(())
}

/// Takes the hosts and their keys from what the site says now.
pub fn adopt(folder: &Folder, state: &mut State, clusters: &[Cluster]) -> Result<()> {
    for held in &mut state.clusters {
        let Some(cluster) = clusters.iter().find(|cluster| cluster.id == held.id) else { continue };
        held.route = cluster.route.clone();
        match cluster.known_hosts.join("\n") {
            none if none.is_empty() => folder.remove(&known_hosts(&held.id))?,
            lines => folder.write(&known_hosts(&held.id), &(lines + "\n"))?,
        }
    }
    Ok(())
}

/// Saves the state, and brings what is made from it up to date. The caller holds the profile's lock.
pub fn publish(profile: &Profile, state: &State) -> Result<()> {
    let folder = &profile.folder;
    state.save(profile)?;
    let certified = || state.clusters.iter().filter(|held| held.certificate.is_some());
    for held in certified() {
        if is_free(folder, &key(&held.id)) {
            folder.link(&key(&held.id), &state.identity)?;
            folder.link(&beside_key(&held.id), &folder.file(&certificate(&held.id)))?;
        }
    }
    match certified().next().filter(|_| state.has_own_key(profile)) {
        Some(first) => {
            folder.link(folder::KEY_CERTIFICATE, &folder.file(&certificate(&first.id)))?;
        }
        None => folder.remove(folder::KEY_CERTIFICATE)?,
    }
    ssh_config::write(profile)
}

pub fn remove(folder: &Folder, cluster: &ClusterId) -> Result<()> {
    if is_free(folder, &key(cluster)) {
        folder.remove(&key(cluster))?;
        folder.remove(&beside_key(cluster))?;
    }
    folder.remove(&certificate(cluster))?;
    folder.remove(&known_hosts(cluster))
}

/// Whether this name is unused, a link, or a copy of our own key. Anything else may be a key that
/// the user has nowhere else.
fn is_free(folder: &Folder, name: &str) -> bool {
    let read = |name| std::fs::read(folder.file(name)).ok();
    !folder.file(name).symlink_metadata().is_ok_and(|file| file.is_file())
        || read(name).is_some_and(|key| Some(key) == read(folder::KEY))
}

/// The name under which the key has this cluster's certificate beside it, if there is one.
pub fn paired_key(folder: &Folder, cluster: &ClusterId) -> Option<PathBuf> {
    Some(folder.file(&key(cluster))).filter(|file| file.exists() && is_free(folder, &key(cluster)))
}
