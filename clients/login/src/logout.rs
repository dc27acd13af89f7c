//! `gatepass-login logout`

use anyhow::{Context, Result};

use crate::{
    agent, files,
    folder::{self, Lock},
    include, now,
    profile::Profile,
    site::Site,
    ssh_config,
    state::State,
    warn,
};

pub async fn run(profile: &Profile, force: bool) -> Result<()> {
    match State::read(profile) {
        Ok(Some(_)) => println!("You have signed out of {}.", sign_out(profile, force).await?),
        Ok(None) => println!("You are not signed in."),
        Err(_) if force => {
            warn(
                "the grant's file is damaged, so the site was not told. End the access on its account page",
            );
            let lock = profile.lock()?;
            for id in ssh_config::clusters(profile)? {
                files::remove(&profile.folder, &id)?;
            }
            remove_profile(profile, lock)?;
        }
        Err(error) => return Err(error.context("nothing was removed; --force would remove it")),
    }
    if let Some(others) = profile.others() {
        println!("{others}");
    }
    Ok(())
}

/// Gives the site's URL.
async fn sign_out(profile: &Profile, force: bool) -> Result<String> {
    let lock = profile.lock()?;
    let state = State::require(profile)?;
    match end_grant(&state).await {
        Err(error) if force => warn(&format!(
            "the site was not told ({error:#}). End the access at {}/account",
            state.url
        )),
        ended => ended.context(
            "nothing was removed, since your access would stay open. Try again, or use --force",
        )?,
    }
    remove_credentials(profile, &state)?;
    remove_profile(profile, lock).map(|()| state.url)
}

fn remove_profile(profile: &Profile, lock: Lock) -> Result<()> {
    for name in
        [folder::STATE, folder::KEY, folder::PUBLIC_KEY, folder::KEY_CERTIFICATE, folder::LOCK]
    {
        profile.folder.remove(name)?;
    }
    ssh_config::write(profile)?;
    drop(lock);
    profile.remove_empty_folders();
    if let Some(config) = profile.user_config.as_ref().filter(|_| profile.all().is_empty())
        && let Err(error) = include::remove(config)
    {
        warn(&format!("the Include line, which now does nothing, was not removed: {error:#}"));
    }
    Ok(())
}

pub async fn end_grant(state: &State) -> Result<()> {
    if state.ends_at <= now() {
        return Ok(());
    }
    Site::new(&state.url, state.ca.as_deref())?.revoke(&state.refresh_token).await
}

/// Takes a grant's certificates off the disk, and out of the agent with any key that we made.
pub fn remove_credentials(profile: &Profile, state: &State) -> Result<()> {
    if state.agent && agent::is_running() {
        let certificates =
            state.clusters.iter().filter_map(|held| Some(&*held.certificate.as_ref()?.line));
        let key = state.has_own_key(profile).then_some(&*state.public_key);
        agent::remove(&profile.folder, certificates.chain(key));
    }
    state.clusters.iter().try_for_each(|held| files::remove(&profile.folder, &held.id))
}
