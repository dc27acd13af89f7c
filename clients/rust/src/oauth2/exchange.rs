//! A credential in one request, with a grant that does not change.

use std::{fmt, time::Duration};

use serde::Deserialize;

use super::{Client, Grant, slurm_scope, ssh_scope};
use crate::{Error, SlurmToken, SshCredential, http::Reply, oauth1::seconds, ssh::PublicKey};

/// A token for storage or an API. It cannot be revoked.
#[derive(Clone, Deserialize)]
#[non_exhaustive]
pub struct ResourceToken {
    access_token: String,
    pub username: String,
    /// With spaces between its names.
    pub scope: String,
    /// In Unix seconds.
    pub expires_at: u64,
}

impl ResourceToken {
    /// For the header `Authorization: Bearer`.
    pub fn expose_token(&self) -> &str {
        &self.access_token
    }
}

impl fmt::Debug for ResourceToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResourceToken").field("scope", &self.scope).finish_non_exhaustive()
    }
}

/// Any number of workers can call these at once, and none has anything to store. `grant` must be the
/// latest copy, if anyone calls [`Client::renew`].
impl Client {
    /// `cluster` may be left out if the grant has SSH for only one.
    pub async fn exchange_for_ssh(
        &self,
        grant: &Grant,
        cluster: Option<&str>,
        lifetime: Option<Duration>,
    ) -> Result<SshCredential, Error> {
        #[derive(Deserialize)]
        struct Certified {
            access_token: String,
            username: String,
        }
        let (key, scope) = (self.ssh_key(grant)?, cluster.map(ssh_scope).unwrap_or_default());
        let request = [
            ("scope", &*scope),
            ("public_key", key.public_line()),
            ("lifetime", &seconds(lifetime)),
        ];
        let reply = match self.exchange(grant, &request).await {
            Err(error) if is_unsupported(&error) => {
                let renewed = self.renewed_copy(grant).await?;
                return self
                    .get_ssh_certificate_on(&renewed, cluster.unwrap_or(""), lifetime)
                    .await;
            }
            reply => reply?,
        };
        let Certified { access_token, username } =
            reply.json().ok_or_else(|| lacks("SSH certificate"))?;
        let certificate = PublicKey::find(key.public_line())?.checked_certificate(&access_token)?;
        Ok(SshCredential { username, certificate, key })
    }

    /// `cluster` may be left out if the grant has Slurm for only one.
    pub async fn exchange_for_slurm(
        &self,
        grant: &Grant,
        cluster: Option<&str>,
        lifetime: Option<Duration>,
    ) -> Result<SlurmToken, Error> {
        let scope = cluster.map_or_else(|| "slurm".to_owned(), slurm_scope);
        match self.exchange(grant, &[("scope", &scope), ("lifetime", &seconds(lifetime))]).await {
            Err(error) if is_unsupported(&error) => {
                self.get_slurm_token(&self.renewed_copy(grant).await?, cluster, lifetime).await
            }
            reply => reply?.json().ok_or_else(|| lacks("Slurm token")),
        }
    }

    /// `resource` is an audience. With no `scopes`, the token has all that the grant has of it.
    pub async fn exchange_for_token(
        &self,
        grant: &Grant,
        resource: &str,
        scopes: &[&str],
        lifetime: Option<Duration>,
    ) -> Result<ResourceToken, Error> {
        let request = [
            ("resource", resource),
            ("scope", &scopes.join(" ")),
            ("lifetime", &seconds(lifetime)),
        ];
        self.exchange(grant, &request).await?.json().ok_or_else(|| lacks("token"))
    }

    async fn exchange(&self, grant: &Grant, request: &[(&str, &str)]) -> Result<Reply, Error> {
        let kind = if grant.is_renewable() { "refresh_token" } else { "access_token" };
        self.endpoints.exchange_any(grant.longest_lived_token(), kind, request).await
    }

    /// For a site with no exchange. The old refresh token stays good, since the new one is never used.
    async fn renewed_copy(&self, grant: &Grant) -> Result<Grant, Error> {
        let mut copy = grant.clone();
        if copy.is_renewable() {
            self.renew(&mut copy).await?;
        }
        Ok(copy)
    }
}

fn is_unsupported(error: &Error) -> bool {
    matches!(error, Error::Refused { problem, .. } if problem == "unsupported_grant_type")
}

fn lacks(what: &str) -> Error {
    Error::Protocol(format!("it holds no {what}"))
}
