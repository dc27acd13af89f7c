//! `gatepass-login status`

use anyhow::Result;
use gatepass_model::time::{minute, rfc3339};
use serde_json::json;

use crate::{
    folder::{self, Folder},
    now,
    state::State,
};

/// It does not ask the site, which may have ended the grant early.
pub fn run(folder: &Folder, as_json: bool) -> Result<()> {
    let state = State::require(folder)?;
    if as_json {
        let clusters = state.clusters.iter().map(|held| {
            json!({
                "id": held.id,
                "name": held.name,
                "username": held.certificate.as_ref().map(|certificate| &certificate.username),
                "expires_at": held.certificate.as_ref().map(|certificate| rfc3339(certificate.expires_at)),
                "certificate": folder.file(&folder::certificate(&held.id)),
            })
        });
        let status = json!({
            "url": state.url,
            "expires_at": rfc3339(state.ends_at),
            "key": state.identity,
            "ssh_config": folder.file(folder::SSH_CONFIG),
            "clusters": clusters.collect::<Vec<_>>(),
            "last_failure": state.last_failure.as_ref().map(|failure| &failure.message),
        });
        println!("{status:#}");
    } else if state.ending().is_none() {
        print(&state);
    }
    if let Some(message) = state.ending() {
        anyhow::bail!("{message}");
    }
    state.check_not_over(folder)
}

pub fn print(state: &State) {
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
        println!("  {} ({}): {certificate}", held.id, held.name);
    }
    if let Some(failure) = &state.last_failure {
        println!("The last renewal failed: {}", gatepass_model::text::printable(&failure.message));
    }
}
