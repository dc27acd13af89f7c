//! What is kept between runs. All times are by this computer's clock.

use std::{path::PathBuf, time::SystemTime};

use anyhow::{Context, Result};
use gatepass_model::{ClusterId, time};
use serde::{Deserialize, Serialize};

use crate::{
    folder::{self, Folder},
    now,
};

/// There is no `Debug`, since it holds a token.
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
    pub public_key: String,
    /// What ssh's `IdentityFile` names.
    pub identity: PathBuf,
    pub lifetime: Option<u32>,
    pub agent: bool,
    pub clusters: Vec<Held>,
    pub last_failure: Option<Failure>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Held {
    pub id: ClusterId,
    pub name: String,
    /// Absent until the first has come.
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
    pub fn read(folder: &Folder) -> Result<Option<Self>> {
        let Some(text) = folder.read(folder::STATE)? else { return Ok(None) };
        // The parser's own error could quote the token.
        serde_json::from_str(&text).ok().map(Some).with_context(|| {
            format!(
                "{} is damaged. Sign in again with: gatepass-login URL{}",
                folder.file(folder::STATE).display(),
                folder.flag()
            )
        })
    }

    pub fn require(folder: &Folder) -> Result<Self> {
        Self::read(folder)?.with_context(|| {
            format!("you are not signed in. Type: gatepass-login URL{}", folder.flag())
        })
    }

    pub fn save(&self, folder: &Folder) -> Result<()> {
        folder.write(folder::STATE, &serde_json::to_string_pretty(self)?)
    }

    pub fn check_not_over(&self, folder: &Folder) -> Result<()> {
        anyhow::ensure!(
            now() < self.ends_at,
            "your access ended at {}. {}",
            time::minute(self.ends_at),
            self.advice(folder)
        );
        Ok(())
    }

    /// What the user was told, if the site's last word was that the grant has ended.
    pub fn ending(&self) -> Option<&str> {
        Some(&self.last_failure.as_ref().filter(|failure| failure.has_ended)?.message)
    }

    pub fn advice(&self, folder: &Folder) -> String {
        format!(
            "To sign in again, type: gatepass-login {}{}{}",
            folder::quote(&self.url),
            self.flags,
            folder.flag()
        )
    }

    /// A certificate is renewed half way through its life, so that an outage or a rare cron job does
    /// no harm. One that lasts as long as the grant cannot be bettered.
    pub fn is_fresh(&self, held: &Held, folder: &Folder) -> bool {
        let Some(Certificate { line, fetched_at, expires_at, .. }) = &held.certificate else {
            return false;
        };
        let due = if expires_at + 5 >= self.ends_at {
            *expires_at
        } else {
            fetched_at.midpoint(*expires_at)
        };
        let on_disk = folder.read(&folder::certificate(&held.id)).ok().flatten();
        (*fetched_at..due).contains(&now()) && on_disk.is_some_and(|text| text.trim() == line)
    }
}
