//! `gatepass-login status`

use anyhow::Result;
use gatepass_model::time::{minute, rfc3339};
use serde_json::json;

use crate::{files, folder, now, profile::Profile, state::State};

/// The status does not come from the site, which may have ended the grant early.
pub fn run(profile: &Profile, as_json: bool) -> Result<()> {
    let state = State::require(profile)?;
    if as_json {
        let clusters = state.clusters.iter().map(|held| {
            json!({
                "id": held.id,
                "name": held.name,
                "alias": profile.alias(&held.id),
                "key": files::paired_key(&profile.folder, &held.id),
                "username": held.certificate.as_ref().map(|certificate| &certificate.username),
                "expires_at": held.certificate.as_ref().map(|certificate| rfc3339(certificate.expires_at)),
                "certificate": profile.folder.file(&files::certificate(&held.id)),
            })
        });
        let status = json!({
            "profile": profile.name,
            "profiles": profile.all().into_iter().map(|each| each.name).collect::<Vec<_>>(),
            "url": state.url,
            "expires_at": rfc3339(state.ends_at),
            "key": state.identity,
            "ssh_config": profile.root.file(folder::SSH_CONFIG),
            "clusters": clusters.collect::<Vec<_>>(),
            "last_failure": state.last_failure.as_ref().map(|failure| &failure.message),
        });
        println!("{status:#}");
    } else if state.ending().is_none() {
        print(profile, &state);
    }
    if let Some(message) = state.ending() {
        anyhow::bail!("{message}");
    }
    state.check_not_over(profile)
}

pub fn print(profile: &Profile, state: &State) {
    println!(
        "Signed in to {} until {}, with the key {}.",
        state.url,
        minute(state.ends_at),
        state.identity.display()
    );
    for held in &state.clusters {
        let certificate = held.certificate.as_ref().map_or_else(
            || "no certificate yet".to_owned(),
            |certificate| {
                let verb =
                    if now() < certificate.expires_at { "lasts until" } else { "expired at" };
                format!(
                    "as {}; the certificate {verb} {}",
                    certificate.username,
                    minute(certificate.expires_at)
                )
            },
        );
        println!("  {} ({}): {certificate}", profile.alias(&held.id), held.name);
    }
    if let Some(failure) = &state.last_failure {
        println!("The last renewal failed: {}", gatepass_model::text::printable(&failure.message));
    }
    if let Some(others) = profile.others() {
        println!("{others}");
    }
}
