//! The ID tokens that Gatepass signs.

use std::sync::Arc;

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_config::Oauth2;
use gatepass_model::time::MINUTE;
use gatepass_proto::Fault;
use gatepass_server::Clock;
use parking_lot::Mutex;
use serde_json::json;

use super::jwt;
use crate::{
    keys::{Algorithm, Key, KeyRing, PublicKey},
    policy::{NewTokens, Order},
};

const LIFE: i64 = 15 * MINUTE;
const RSA_ONLY: &str = "ID tokens need RSA private keys of 2048 bits or more";

pub(crate) struct IdTokens {
    issuer: String,
    pub keys: Arc<KeyRing>,
    published: Mutex<Published>,
    clock: Clock,
}

/// The last key set, which is kept because it costs a signature by each key.
#[derive(Default)]
struct Published {
    keys: Vec<Option<Arc<PublicKey>>>,
    jwks: String,
}

pub fn open_keys(config: &Oauth2) -> Result<KeyRing> {
    let check = |key: &PublicKey| (key.algorithm == Algorithm::Rsa).then_some(()).context(RSA_ONLY);
    KeyRing::open(&config.signing_keys, check).context("oauth2.signing_keys")
}

impl IdTokens {
    pub fn new(config: &Oauth2, clock: Clock) -> Result<Self> {
        Ok(Self {
            issuer: config.url.to_string(),
            keys: Arc::new(open_keys(config)?),
            published: Mutex::default(),
            clock,
        })
    }

    /// Gives every key as a JSON Web Key Set. It fails rather than leave out a key.
    pub async fn jwks(&self) -> Result<String> {
        if let Published { keys, jwks } = &*self.published.lock()
            && *keys == self.keys.known()
        {
            return Ok(jwks.clone());
        }
        let (mut keys, mut members) = (Vec::new(), Vec::new());
        for key in self.keys.all().await? {
            let mut jwk = jwt::jwk(&key.public)?;
            // RFC 7517 §4.7: unlike the other members, this one is plain base64.
            jwk["x5c"] = json!([BASE64_STANDARD.encode(key.self_signed().await?.der())]);
            members.push(jwk);
            keys.push(Some(key.public));
        }
        let jwks = json!({ "keys": members }).to_string();
        *self.published.lock() = Published { keys, jwks: jwks.clone() };
        Ok(jwks)
    }

    /// Returns an empty text if the order lacks the scope `openid`, and then needs no key.
    pub async fn sign(
        &self,
        order: &Order<NewTokens>,
        key: Result<Key, Fault>,
    ) -> Result<String, Fault> {
        let Some(mut claims) = order.claims.clone() else { return Ok(String::new()) };
        let now = self.clock.now();
        claims["iss"] = json!(self.issuer);
        claims["aud"] = json!(*order.client().consumer_key);
        (claims["iat"], claims["exp"]) = (json!(now), json!(now + LIFE));
        jwt::sign(&key?, "JWT", &claims).await.map_err(|why| Fault::unavailable(format!("{why:#}")))
    }
}
