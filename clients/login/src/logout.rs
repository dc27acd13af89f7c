//! `gatepass-login logout`

use anyhow::{Context, Result};

use crate::{
    agent,
    folder::{self, Folder},
    include, now,
    site::{self, Site},
    ssh_config,
    state::State,
    warn,
};

pub async fn run(folder: &Folder, force: bool) -> Result<()> {
    match State::read(folder) {
        Ok(Some(_)) => {}
        Ok(None) => {
            println!("You are not signed in.");
            return Ok(());
        }
        Err(_) if force => {
            warn(
                "the grant's file is damaged, so the site was not told. End the access on its account page",
            );
            for id in ssh_config::clusters(folder)? {
                folder.remove(&folder::certificate(&id))?;
                folder.remove(&folder::known_hosts(&id))?;
            }
            return remove_files(folder);
        }
        Err(error) => return Err(error.context("nothing was removed; --force would remove it")),
    }
    let lock = folder.lock()?;
    let state = State::require(folder)?;
    let ended = end_grant(&state).await;
    match &ended {
        Err(error) if force => warn(&format!(
            "the site was not told ({error:#}). End the access at {}/account",
            state.url
        )),
        Err(_) => {
            return ended.context(
                "nothing was removed, since your access would stay open. Try again, or use --force",
            );
        }
        Ok(()) => {}
    }
    remove_certificates(folder, &state)?;
    if state.identity == folder.file(folder::KEY) && state.agent && agent::is_running() {
        agent::remove(folder, [&*state.public_key].into_iter());
    }
    folder.remove(folder::STATE)?;
    drop(lock);
    remove_files(folder)?;
    println!("You have signed out of {}.", state.url);
    Ok(())
}

fn remove_files(folder: &Folder) -> Result<()> {
    for name in [folder::STATE, folder::KEY, folder::PUBLIC_KEY, folder::SSH_CONFIG, folder::LOCK] {
        folder.remove(name)?;
    }
    if let Some(config) = &folder.user_config {
        // It stays if the user has put anything of their own in it.
        let _ = std::fs::remove_dir(&folder.path);
        if let Err(error) = include::remove(config) {
            warn(&format!("the Include line, which now does nothing, was not removed: {error:#}"));
        }
    }
    Ok(())
}

pub async fn end_grant(state: &State) -> Result<()> {
    if state.ends_at <= now() {
        return Ok(());
    }
    match Site::new(&state.url, state.ca.as_deref())?.revoke(&state.refresh_token).await {
        // The site has turned personal grants off, so this one buys nothing.
        Err(error) if site::refusal(&error) == Some("invalid_client") => Ok(()),
        result => result,
    }
}

pub fn remove_certificates(folder: &Folder, state: &State) -> Result<()> {
    if state.agent && agent::is_running() {
        agent::remove(
            folder,
            state.clusters.iter().filter_map(|held| Some(&*held.certificate.as_ref()?.line)),
        );
    }
    for held in &state.clusters {
        folder.remove(&folder::certificate(&held.id))?;
        folder.remove(&folder::known_hosts(&held.id))?;
    }
    Ok(())
}
