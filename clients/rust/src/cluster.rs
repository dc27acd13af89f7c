//! A site's clusters, and tokens for their Slurm.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cluster {
    pub id: String,
    /// For people.
    pub name: String,
    /// Each is `HOST` or `HOST:PORT`.
    pub hosts: Vec<String>,
    /// Lines for a `known_hosts` file, with which to check those hosts.
    pub known_hosts: Vec<String>,
    /// What the cluster offers, such as `ssh:alpine`.
    pub scopes: Vec<String>,
}

/// It can run any job as its user, and cannot be revoked.
#[derive(Clone, Deserialize)]
#[non_exhaustive]
pub struct SlurmToken {
    #[serde(alias = "access_token")]
    token: String,
    pub username: String,
    pub cluster: String,
    /// In Unix seconds.
    pub expires_at: u64,
    /// Of slurmrestd, if the site has named it.
    pub url: Option<String>,
}

impl SlurmToken {
    /// As Slurm's commands read it from `SLURM_JWT`.
    pub fn expose_token(&self) -> &str {
        &self.token
    }

    /// For each request to slurmrestd.
    pub fn headers(&self) -> [(&'static str, &str); 2] {
        [("X-SLURM-USER-NAME", &self.username), ("X-SLURM-USER-TOKEN", &self.token)]
    }
}

impl fmt::Debug for SlurmToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlurmToken")
            .field("username", &self.username)
            .field("cluster", &self.cluster)
            .field("expires_at", &self.expires_at)
            .finish_non_exhaustive()
    }
}
