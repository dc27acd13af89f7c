//! What is kept between runs. All times are by this computer's clock.

use std::{path::PathBuf, time::SystemTime};

use anyhow::{Context, Result, ensure};
use gatepass_model::{ClusterId, time};
use serde::{Deserialize, Serialize};

use crate::{cluster::Route, files, folder, now, profile::Profile, shell, ssh_config};

/// The state has no `Debug`, since it holds a token.
#[derive(Serialize, Deserialize)]
pub struct State {
    /// The site's OAuth 2 URL.
    pub url: String,
    /// Roots for the site's HTTPS, as PEM.
    pub ca: Option<String>,
    /// The flags with which the user signed in, to offer them again.
    pub flags: String,
    pub refresh_token: String,
    pub ends_at: i64,
    /// Once it is set, hosts and their keys change only by a list that it has signed.
    pub clusters_key: Option<String>,
    pub public_key: String,
    /// What ssh's `IdentityFile` names.
    pub identity: PathBuf,
    pub lifetime: Option<u32>,
    pub agent: bool,
    pub clusters: Vec<Held>,
    pub last_failure: Option<Failure>,
    /// This time outlasts later sign-ins, and decides which profile has a host's real name.
    pub first_signed_in_at: Option<SystemTime>,
    /// Once true it stays so, since a computer with an old ssh may share this folder with others.
    #[serde(default)]
    pub has_old_ssh: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Held {
    pub id: ClusterId,
    pub name: String,
    #[serde(default)]
    pub route: Route,
    /// This is `None` until the first certificate has come.
    pub certificate: Option<Certificate>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Certificate {
    pub line: String,
    pub username: String,
    pub fetched_at: i64,
    pub expires_at: i64,
}

/// Runs that were waiting for the one that failed give its answer, and do not each ask again.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub at: SystemTime,
    pub message: String,
    /// The site said that the grant has ended. It is asked again each time, since an unlocked
    /// account's grant can come back.
    #[serde(default)]
    pub has_ended: bool,
}

impl State {
    pub fn read(profile: &Profile) -> Result<Option<Self>> {
        let Some(text) = profile.folder.read(folder::STATE)? else { return Ok(None) };
        let (file, flags) = (profile.folder.file(folder::STATE), profile.flags());
        let unusable = |why| {
            format!("{} {why}. Sign in again with: gatepass-login URL{flags}", file.display())
        };
        ensure!(folder::is_mine(&file.metadata()?), unusable("belongs to someone else"));
        // The parser's own error could quote the token.
        let mut state: Self =
            serde_json::from_str(&text).ok().with_context(|| unusable("is damaged"))?;
        if state.is_outdated() {
            for held in state.clusters.iter_mut().filter(|held| held.route.hosts.is_empty()) {
                held.route.hosts.extend(ssh_config::host(profile, &held.id));
            }
        }
        Ok(Some(state))
    }

    pub fn require(profile: &Profile) -> Result<Self> {
        Self::read(profile)?.with_context(|| {
            let others = profile.others().map_or_else(String::new, |others| format!(" ({others})"));
            format!("you are not signed in. Type: gatepass-login URL{}{others}", profile.flags())
        })
    }

    /// Whether a version with no profiles wrote it. That kept the hosts in the ssh config alone.
    pub fn is_outdated(&self) -> bool {
        self.first_signed_in_at.is_none()
    }

    pub fn held(&self, cluster: &ClusterId) -> Option<&Held> {
        self.clusters.iter().find(|held| held.id == *cluster)
    }

    /// Whether the program made the key, and so may remove it.
    pub fn has_own_key(&self, profile: &Profile) -> bool {
        self.identity == profile.folder.file(folder::KEY)
    }

    /// Whose access it is, for a message.
    pub fn describe(&self) -> String {
        let certificate = self.clusters.iter().find_map(|held| held.certificate.as_ref());
        let user = certificate.map_or_else(String::new, |held| format!(" as {}", held.username));
        format!("access to {}{user}", self.url)
    }

    /// The first key for the list of clusters is kept for good.
    pub fn note_end_and_key(&mut self, seconds_left: u32, clusters_key: Option<String>) {
        self.ends_at = now() + i64::from(seconds_left);
        self.clusters_key = self.clusters_key.take().or(clusters_key);
    }

    pub fn save(&self, profile: &Profile) -> Result<()> {
        profile.folder.write(folder::STATE, &serde_json::to_string_pretty(self)?)
    }

    pub fn check_not_over(&self, profile: &Profile) -> Result<()> {
        ensure!(
            now() < self.ends_at,
            "your access ended at {}. {}",
            time::minute(self.ends_at),
            self.advice(profile)
        );
        Ok(())
    }

    /// What the user was told, if the site's last word was that the grant has ended.
    pub fn ending(&self) -> Option<&str> {
        Some(&self.last_failure.as_ref().filter(|failure| failure.has_ended)?.message)
    }

    pub fn advice(&self, profile: &Profile) -> String {
        format!(
            "To sign in again, type: gatepass-login {}{}{}",
            shell::quote(&self.url),
            self.flags,
            profile.flags()
        )
    }

    /// A certificate is renewed half way through its life, so that an outage or a rare cron job does
    /// no harm. One that lasts as long as the grant cannot be bettered.
    pub fn is_fresh(&self, held: &Held, profile: &Profile) -> bool {
        let Some(Certificate { line, fetched_at, expires_at, .. }) = &held.certificate else {
            return false;
        };
        let due = if expires_at + 5 >= self.ends_at {
            *expires_at
        } else {
            fetched_at.midpoint(*expires_at)
        };
        let on_disk = profile.folder.read(&files::certificate(&held.id)).ok().flatten();
        (*fetched_at..due).contains(&now()) && on_disk.is_some_and(|text| text.trim() == line)
    }
}
