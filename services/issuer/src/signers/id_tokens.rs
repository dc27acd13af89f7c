//! The ID tokens that Gatepass signs.

use anyhow::Result;
use gatepass_clock::Clock;
use gatepass_config::Oauth2;
use gatepass_model::{Scope, grant::Grant, time::MINUTE};
use serde_json::json;

use super::jwt::{KeyFile, KeySet};
use crate::policy::GoodStanding;

const LIFE: i64 = 15 * MINUTE;

pub(crate) struct IdTokens {
    issuer: String,
    pub keys: KeyFile,
    clock: Clock,
}

impl IdTokens {
    pub fn new(config: &Oauth2, clock: Clock) -> Result<Self> {
        Ok(Self {
            issuer: config.url.to_string(),
            keys: KeySet::watch(&config.signing_keys)?,
            clock,
        })
    }

    pub async fn sign(
        &self,
        grant: &Grant,
        standing: &GoodStanding,
        scope: &Scope,
        nonce: Option<&str>,
    ) -> Result<String> {
        let now = self.clock.now();
        let mut claims = json!({
            "iss": self.issuer,
            "sub": grant.subject(),
            "preferred_username": **standing.account(),
            "aud": *grant.gateway.consumer_key,
            "iat": now,
            "exp": now + LIFE,
            "auth_time": grant.sign_in.auth_time.unwrap_or(grant.created_at),
        });
        for (name, value) in [("nonce", nonce), ("acr", grant.acr.as_deref())] {
            if let Some(value) = value {
                claims[name] = value.into();
            }
        }
        for (name, value) in grant.profile.clone().within(scope).claims() {
            claims[name] = value.into();
        }
        // RSA is a third of a renewal's work, and another core can do it.
        let keys = self.keys.get();
        tokio::task::spawn_blocking(move || keys.sign(&claims)).await?
    }
}
