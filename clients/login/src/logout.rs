//! `gatepass-login logout`

use anyhow::{Context, Result};

use crate::{
    agent,
    folder::{self, Folder},
    include, now,
    site::{self, Site},
    state::State,
    warn,
};

pub async fn run(folder: &Folder, force: bool) -> Result<()> {
    if State::read(folder)?.is_none() {
        println!("You are not signed in.");
        return Ok(());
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
    folder.user_config.as_deref().map(include::remove).transpose()?;
    for name in [folder::SSH_CONFIG, folder::KEY, folder::PUBLIC_KEY, folder::STATE] {
        folder.remove(name)?;
    }
    drop(lock);
    folder.remove(folder::LOCK)?;
    if folder.user_config.is_some() {
        // It stays if the user has put anything of their own in it.
        let _ = std::fs::remove_dir(&folder.path);
    }
    println!("You have signed out of {}.", state.url);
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
