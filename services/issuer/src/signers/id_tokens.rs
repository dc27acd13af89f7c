//! The ID tokens that Gatepass signs.

use anyhow::Result;
use gatepass_config::Oauth2;
use gatepass_model::time::MINUTE;
use gatepass_server::Clock;
use serde_json::json;

use super::jwt::{KeyFile, KeySet};
use crate::policy::{NewTokens, Order};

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

    /// Gives nothing without the scope `openid`.
    pub async fn sign(&self, order: &Order<NewTokens>) -> Result<String> {
        let Some(mut claims) = order.claims.clone() else { return Ok(String::new()) };
        let now = self.clock.now();
        claims["iss"] = json!(self.issuer);
        claims["aud"] = json!(*order.client().consumer_key);
        (claims["iat"], claims["exp"]) = (json!(now), json!(now + LIFE));
        // RSA is a third of a renewal's work, and another core can do it.
        let keys = self.keys.get();
        tokio::task::spawn_blocking(move || keys.sign(&claims)).await?
    }
}
