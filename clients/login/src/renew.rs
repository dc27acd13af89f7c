//! `gatepass-login renew`, which runs before every `ssh`.

use std::{mem, time::SystemTime};

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;
use gatepass_model::{ClusterId, CredentialKind, Scope};

use crate::{
    agent::{self, Prompt},
    block_on,
    cluster::{self, Cluster},
    files, now,
    profile::Profile,
    site::{self, Site, Tokens},
    ssh_config,
    state::{Failure, Held, State},
    warn,
};

#[derive(Args)]
pub struct Arguments {
    /// Do nothing while this cluster's certificate is fresh
    #[arg(long, value_name = "ID")]
    cluster: Option<ClusterId>,
    /// Renew even what is fresh
    #[arg(long)]
    force: bool,
}

pub fn run(profile: &Profile, arguments: &Arguments) -> Result<()> {
    let before = State::require(profile)?;
    if !arguments.is_due(&before, profile)? && !before.is_outdated() {
        return Ok(());
    }
    let lock = profile.lock()?;
    // Another run may have done the work while this one waited.
    let mut state = State::require(profile)?;
    if state.is_outdated() {
        (state.first_signed_in_at, state.has_old_ssh) =
            (Some(SystemTime::now()), ssh_config::is_ssh_old() != Some(false));
        files::publish(profile, &state)?;
    }
    if !arguments.is_due(&state, profile)? {
        return Ok(());
    }
    if let Some(failure) =
        state.last_failure.as_ref().filter(|_| state.last_failure != before.last_failure)
    {
        bail!("{}", failure.message);
    }
    if !state.has_old_ssh && ssh_config::is_ssh_old() == Some(true) {
        // This ssh cannot read the config as it is, which must not wait for the site.
        state.has_old_ssh = true;
        files::publish(profile, &state)?;
    }
    let replaced = state.clusters.clone();
    let result = block_on(renew(profile, &mut state, arguments.force));
    if let Err(error) = &result {
        state.last_failure = Some(Failure {
            at: SystemTime::now(),
            message: format!("{error:#}"),
            has_ended: error.is::<Ended>(),
        });
        state.save(profile)?;
    }
    drop(lock);
    // ssh reads the new certificate from its file, so this must not fail the renewal.
    if let Err(error) = update_agent(profile, &state, &replaced, Prompt::Never) {
        warn(&format!("{error:#}. A key with a passphrase is loaded only when you sign in"));
    }
    result
}

/// Puts the certificates of `state` in the place of those that were held before.
pub fn update_agent(
    profile: &Profile,
    state: &State,
    before: &[Held],
    prompt: Prompt,
) -> Result<()> {
    if !state.agent || !agent::is_running() {
        return Ok(());
    }
    agent::load(&profile.folder, state, prompt)?;
    let lines = |clusters: &[Held]| -> Vec<_> {
        clusters.iter().filter_map(|held| Some(held.certificate.clone()?.line)).collect()
    };
    let current = lines(&state.clusters);
    agent::remove(
        &profile.folder,
        lines(before).iter().filter(|line| !current.contains(line)).map(String::as_str),
    );
    Ok(())
}

impl Arguments {
    fn is_due(&self, state: &State, profile: &Profile) -> Result<bool> {
        state.check_not_over(profile)?;
        ensure!(!state.clusters.is_empty(), "you have no cluster left. {}", state.advice(profile));
        ensure!(
            state.identity.exists(),
            "the key {} has gone. {}",
            state.identity.display(),
            state.advice(profile)
        );
        if let Some(id) = &self.cluster {
            ensure!(
                state.held(id).is_some(),
                "you have no access to a cluster {id}. `gatepass-login status{}` lists yours",
                profile.flags()
            );
        }
        let mut wanted = state
            .clusters
            .iter()
            .filter(|held| self.cluster.as_ref().is_none_or(|id| held.id == *id));
        Ok(self.force
            || state.ending().is_some()
            || wanted.any(|held| !state.is_fresh(held, profile)))
    }
}

async fn renew(profile: &Profile, state: &mut State, all: bool) -> Result<()> {
    let site = Site::new(&state.url, state.ca.as_deref())?;
    let (tokens, clusters) = refresh(profile, state, &site).await?;
    fetch(profile, state, &site, &tokens, &clusters, all).await
}

/// Gets new tokens, and the clusters, whose hosts and keys change too. It gives no clusters if the
/// issuer has not signed them. The caller holds the profile's lock.
pub async fn refresh(
    profile: &Profile,
    state: &mut State,
    site: &Site,
) -> Result<(Tokens, Vec<Cluster>)> {
    let reply = site.endpoints.renew(&state.refresh_token).await;
    let tokens: Tokens = site.read(reply).map_err(|error| explain(error, state, profile))?;
    let sent = mem::replace(&mut state.refresh_token, tokens.refresh_token.clone());
    state.ends_at = now() + i64::from(tokens.refresh_expires_in);
    state.clusters_key = state.clusters_key.take().or_else(|| tokens.clusters_key.clone());
    state.save(profile)?;
    let listed = site.clusters().await?;
    let is_signed =
        |key: &String| cluster::is_signed(&listed, &sent, key, &tokens.clusters_signature);
    if !state.clusters_key.as_ref().is_none_or(is_signed) {
        warn(
            "the site's list of hosts and their keys lacks its issuer's signature, so the earlier one is kept. If this goes on, tell the site's staff",
        );
        return Ok((tokens, Vec::new()));
    }
    Ok((tokens, cluster::checked(listed)?))
}

/// Gets the certificates that are due, or `all`, and writes what ssh needs. One cluster's failure
/// does not stop the others.
pub async fn fetch(
    profile: &Profile,
    state: &mut State,
    site: &Site,
    tokens: &Tokens,
    clusters: &[Cluster],
    all: bool,
) -> Result<()> {
    let (scope, mut result) = (Scope::from_names(&tokens.scope), Ok(()));
    let mut kept = Vec::new();
    for mut held in state.clusters.clone() {
        let is_granted = scope.clusters_by(CredentialKind::Ssh).any(|id| *id == held.id);
        let certified = match is_granted {
            true if !all && state.is_fresh(&held, profile) => Ok(None),
            true => {
                site.certify(tokens, &held.id, &state.public_key, state.lifetime).await.map(Some)
            }
            false => Err(anyhow!("your account is not in its group")),
        };
        match certified {
            Ok(None) => {}
            Ok(Some((line, ahead))) => {
                let certificate = cluster::certificate(&line, &state.public_key, ahead, now())?;
                profile
                    .folder
                    .write(&files::certificate(&held.id), &format!("{}\n", certificate.line))?;
                held.certificate = Some(certificate);
            }
            Err(error)
                if !is_granted
                    || matches!(
                        site::refusal(&error),
                        Some("access_denied" | "insufficient_scope")
                    ) =>
            {
                warn(&format!("you cannot use {}: {error}", held.name));
                files::remove(&profile.folder, &held.id)?;
                continue;
            }
            Err(error) => {
                result = Err(explain(error, state, profile)
                    .context(format!("no certificate for {}", held.name)));
            }
        }
        kept.push(held);
    }
    (state.clusters, state.last_failure) = (kept, None);
    files::adopt(&profile.folder, state, clusters)?;
    files::publish(profile, state)?;
    ensure!(!state.clusters.is_empty(), "you have no cluster left. {}", state.advice(profile));
    result
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Ended(String);

fn explain(error: anyhow::Error, state: &State, profile: &Profile) -> anyhow::Error {
    match site::refusal(&error) {
        Some("invalid_grant" | "invalid_token" | "invalid_client") => {
            let why = error.to_string().replace(" The user must approve a new request.", "");
            Ended(format!("your access has ended. The site says: {why} {}", state.advice(profile)))
                .into()
        }
        _ => error,
    }
}
