//! `gatepass-login renew`, which runs before every `ssh`.

use std::{mem, time::SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use gatepass_model::{ClusterId, CredentialKind, Scope};
use gatepass_ssh::cluster_list;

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

/// The caller holds the profile's lock.
async fn renew(profile: &Profile, state: &mut State, all: bool) -> Result<()> {
    let (site, all) =
        (Site::new(&state.url, state.ca.as_deref())?, all || state.ending().is_some());
    let nonce = cluster_list::nonce().context("this computer gives no random numbers")?;
    let (token, key) = (state.refresh_token.clone(), state.public_key.clone());
    let (lifetime, mut last) = (state.lifetime.unwrap_or(0).to_string(), None);
    let exchange = async |id: &ClusterId| {
        let scope = format!("ssh:{id}");
        let request =
            [("scope", &*scope), ("public_key", &key), ("lifetime", &lifetime), ("nonce", &nonce)];
        let (reply, ahead) = site.exchange(&token, &request).await?;
        Ok((last.insert(reply).credential.clone(), ahead))
    };
    let certified = certify(profile, state, all, exchange).await?;
    if certified.as_ref().is_err_and(|error| site::refusal(error) == Some("unsupported_grant_type"))
    {
        // A site of an earlier release has no exchange.
        let (tokens, clusters) = refresh(profile, state, &site).await?;
        return fetch(profile, state, &site, &tokens, &clusters, all).await;
    }
    let clusters = match last {
        Some(reply) => {
            state.note_end_and_key(reply.refresh_expires_in, reply.clusters_key);
            signed_clusters(state, &site, (&token, &nonce), &reply.clusters_signature).await
        }
        None => Ok(Vec::new()),
    };
    publish(profile, state, clusters.as_deref().unwrap_or_default())?;
    certified.and(clusters.map(drop))
}

/// Gets new tokens, and the signed clusters. The caller holds the profile's lock.
pub async fn refresh(
    profile: &Profile,
    state: &mut State,
    site: &Site,
) -> Result<(Tokens, Vec<Cluster>)> {
    let reply = site.endpoints.renew(&state.refresh_token).await;
    let tokens: Tokens = site.read(reply).map_err(|error| explain(error, state, profile))?;
    let sent = mem::replace(&mut state.refresh_token, tokens.refresh_token.clone());
    state.note_end_and_key(tokens.refresh_expires_in, tokens.clusters_key.clone());
    state.save(profile)?;
    let clusters = signed_clusters(state, site, (&sent, ""), &tokens.clusters_signature).await?;
    Ok((tokens, clusters))
}

/// The clusters' hosts and keys change too. It gives none if the issuer has not signed them.
async fn signed_clusters(
    state: &State,
    site: &Site,
    sent: (&str, &str),
    signature: &str,
) -> Result<Vec<Cluster>> {
    let listed = site.clusters().await?;
    if !state
        .clusters_key
        .as_ref()
        .is_none_or(|key| cluster::is_signed(&listed, sent, key, signature))
    {
        warn(
            "the site's list of hosts and their keys lacks its issuer's signature, so the earlier one is kept. If this goes on, tell the site's staff",
        );
        return Ok(Vec::new());
    }
    cluster::checked(listed)
}

/// Gets certificates with a new access token, and writes what ssh needs.
pub async fn fetch(
    profile: &Profile,
    state: &mut State,
    site: &Site,
    tokens: &Tokens,
    clusters: &[Cluster],
    all: bool,
) -> Result<()> {
    let scope = Scope::from_names(&tokens.scope);
    let is_granted = |held: &Held| scope.clusters_by(CredentialKind::Ssh).any(|id| *id == held.id);
    for held in state.clusters.extract_if(.., |held| !is_granted(held)) {
        warn(&format!("you cannot use {}: your account is not in its group", held.name));
        files::remove(&profile.folder, &held.id)?;
    }
    let (key, lifetime) = (state.public_key.clone(), state.lifetime);
    let certified =
        certify(profile, state, all, async |id| site.certify(tokens, id, &key, lifetime).await)
            .await?;
    publish(profile, state, clusters).and(certified)
}

fn publish(profile: &Profile, state: &mut State, clusters: &[Cluster]) -> Result<()> {
    state.last_failure = None;
    files::adopt(&profile.folder, state, clusters)?;
    files::publish(profile, state)?;
    ensure!(!state.clusters.is_empty(), "you have no cluster left. {}", state.advice(profile));
    Ok(())
}

/// Gets the certificates that are due, or `all`. One cluster's failure does not stop the others.
/// After the outer error, such as a certificate that must not be used, nothing may be published.
async fn certify(
    profile: &Profile,
    state: &mut State,
    all: bool,
    mut ask: impl AsyncFnMut(&ClusterId) -> Result<(String, i64)>,
) -> Result<Result<()>> {
    let (mut kept, mut result, mut is_futile) = (Vec::new(), Ok(()), false);
    for mut held in state.clusters.clone() {
        let is_due = !is_futile && (all || !state.is_fresh(&held, profile));
        match if is_due { ask(&held.id).await.map(Some) } else { Ok(None) } {
            Ok(None) => {}
            Ok(Some((line, ahead))) => {
                let certificate = cluster::certificate(&line, &state.public_key, ahead, now())?;
                profile
                    .folder
                    .write(&files::certificate(&held.id), &format!("{}\n", certificate.line))?;
                held.certificate = Some(certificate);
            }
            Err(error)
                if matches!(
                    site::refusal(&error),
                    Some("access_denied" | "insufficient_scope" | "invalid_scope")
                ) =>
            {
                warn(&format!("you cannot use {}: {error}", held.name));
                files::remove(&profile.folder, &held.id)?;
                continue;
            }
            Err(error) if site::refusal(&error) == Some("temporarily_unavailable") => {
                result = Err(error.context(format!("no certificate for {}", held.name)));
            }
            // The site is away, or the grant has ended. The next cluster would fare no better.
            Err(error) => (result, is_futile) = (Err(explain(error, state, profile)), true),
        }
        kept.push(held);
    }
    state.clusters = kept;
    Ok(result)
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Ended(String);

pub fn explain(error: anyhow::Error, state: &State, profile: &Profile) -> anyhow::Error {
    match site::refusal(&error) {
        Some("invalid_grant" | "invalid_token" | "invalid_client") => {
            let why = error.to_string().replace(" The user must approve a new request.", "");
            Ended(format!("your access has ended. The site says: {why} {}", state.advice(profile)))
                .into()
        }
        _ => error,
    }
}
