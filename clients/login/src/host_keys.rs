//! `gatepass-login host-keys`, by which ssh learns of new host keys while a certificate is fresh.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use gatepass_model::ClusterId;
use gatepass_ssh::known_hosts::Line;
use ssh_key::{Certificate, PublicKey};

use crate::{
    block_on,
    cluster::{self, Cluster, Host},
    files,
    profile::Profile,
    renew,
    site::Site,
    state::State,
    warn,
};

/// An old ssh waits for this before every login, even while the site is down.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Arguments {
    #[arg(long, value_name = "ID")]
    cluster: ClusterId,
    /// What `KnownHostsCommand` gives for %I %H %t %K. Without them, the keys are simply fetched
    #[arg(num_args = 4)]
    lookup: Vec<String>,
}

/// A failure here would make ssh give up, even on a host whose key it has from elsewhere.
pub fn run(profile: &Profile, Arguments { cluster, lookup }: &Arguments) {
    match &lookup[..] {
        [reason, host, kind, key] if reason == "HOSTNAME" => {
            if let Err(error) = look_up(profile, cluster, host, kind, key) {
                warn(&format!("cannot ask the site about this host's key: {error:#}"));
            }
        }
        [] => drop(block_on(async {
            tokio::time::timeout(PATIENCE, refresh(profile, cluster)).await?
        })),
        _ => {}
    }
}

/// Prints the lines for a host, and asks the site first if none has the key that the host has shown.
/// ssh has read the file already, and another run may have changed it since.
fn look_up(
    profile: &Profile,
    cluster: &ClusterId,
    host: &str,
    kind: &str,
    key: &str,
) -> Result<()> {
    let Some(Host { name, port }) = cluster::host(host) else { return Ok(()) };
    let read = || profile.folder.read(&files::known_hosts(cluster)).map(Option::unwrap_or_default);
    let select = |text: &str, is_wanted: &dyn Fn(&str) -> bool| -> Vec<_> {
        let fits = |text: &&str| {
            Line::parse(text).is_some_and(|line| is_wanted(line.key) && line.is_for(&name, port))
        };
        text.lines().filter(fits).map(str::to_owned).collect()
    };
    let certified = certified_keys(kind, key);
    let mut lines =
        select(&read()?, &|known| known == key || certified.iter().any(|each| each == known));
    if lines.is_empty() {
        block_on(refresh(profile, cluster))?;
        lines = select(&read()?, &|_| true);
    }
    println!("{}", lines.join("\n"));
    Ok(())
}

/// Gives the CA's key and the host's own from a certificate, in base64. ssh takes either.
fn certified_keys(kind: &str, key: &str) -> Vec<String> {
    let Ok(certificate) = Certificate::from_openssh(&format!("{kind} {key}")) else {
        return Vec::new();
    };
    let keys = [certificate.signature_key(), certificate.public_key()];
    let lines = keys.into_iter().filter_map(|key| PublicKey::from(key.clone()).to_openssh().ok());
    lines.filter_map(|line| line.split(' ').nth(1).map(str::to_owned)).collect()
}

/// The list is public, so this spends a token only to have a change signed.
async fn refresh(profile: &Profile, id: &ClusterId) -> Result<()> {
    let before = State::require(profile)?;
    let site = Site::new(&before.url, before.ca.as_deref())?;
    let mut clusters = cluster::checked(site.clusters().await?)?;
    let known = profile.folder.read(&files::known_hosts(id))?.unwrap_or_default();
    let is_same = |cluster: &Cluster| cluster.id == *id && known.lines().eq(&cluster.known_hosts);
    if clusters.iter().any(is_same) {
        return Ok(());
    }
    let _lock = profile.lock()?;
    let mut state = State::require(profile)?;
    // The user may have signed in to another site meanwhile.
    if state.url == before.url {
        if state.clusters_key.is_some() {
            clusters = renew::refresh(profile, &mut state, &site).await?.1;
        }
        files::adopt(&profile.folder, &mut state, &clusters)?;
        files::publish(profile, &state)?;
    }
    Ok(())
}
