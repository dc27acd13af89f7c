//! Tokens for storage and APIs: RFC 9068's, with the WLCG's version for storage.

use anyhow::{Context, Result, ensure};
use gatepass_config::{Profile, Resource};
use gatepass_model::{ConsumerKey, GrantId, Lifetime, ResourceId, time::MINUTE};
use serde_json::{Value, json};

use super::{Description, Recorded, Signable, Signer, jwt, key_rings::Target};
use crate::{
    keys::{Key, KeyRing},
    policy::{Order, ResourceToken},
};

/// A server whose clock is seconds behind would refuse a token that begins now.
const BACKDATED_BY: i64 = MINUTE;

struct ResourceTokens;

/// A token that a resource's own key has signed, and that has not expired.
pub(crate) struct SignedToken {
    claims: Value,
    grant: GrantId,
    client: ConsumerKey,
}

pub fn open_keys(id: &ResourceId, resource: &Resource) -> Result<KeyRing> {
    if let Some(path) = resource.signing_keys.only_file() {
        ensure!(
            !matches!(path.try_exists(), Ok(false)),
            "{} does not exist; make it with `gatepass resource rotate-key {id}`",
            path.display()
        );
    }
    KeyRing::open(&resource.signing_keys, |key| jwt::name_of(key.algorithm).map(drop))
        .with_context(|| format!("the resource {id}"))
}

impl Signable for ResourceToken {
    fn signer(&self) -> Result<&'static dyn Signer<Self>> {
        Ok(&ResourceTokens)
    }

    fn target(&self) -> Target {
        Target::Resource(self.id.clone())
    }

    fn life(&self) -> (Lifetime, Option<i64>) {
        (self.lifetime, Some(self.not_after))
    }
}

#[tonic::async_trait]
impl Signer<ResourceToken> for ResourceTokens {
    fn describe(&self, key: &Key, order: &Order<ResourceToken>) -> Result<Description> {
        Ok(Description {
            subject: order.id.to_string(),
            ca: key.public.id.clone(),
            detail: format!(
                "For {}, with {}. Its jti is the serial.",
                order.audience,
                order.scope.for_client()
            ),
        })
    }

    async fn sign(&self, recorded: &Recorded<ResourceToken>) -> Result<String> {
        jwt::sign(&recorded.key, "at+jwt", &claims(recorded)?).await
    }

    fn check(&self, token: &str, recorded: &Recorded<ResourceToken>) -> Result<()> {
        let signed = jwt::verify(token, &recorded.key.public)?;
        ensure!(signed == claims(recorded)?, "a resource's token differs from its ledger entry");
        Ok(())
    }
}

fn claims(Recorded { order, entry, .. }: &Recorded<ResourceToken>) -> Result<Value> {
    let (grant, start) = (order.grant()?, entry.not_before - BACKDATED_BY);
    let mut claims = json!({
        "iss": order.issuer,
        "aud": order.audience,
        "sub": order.subject()?,
        "preferred_username": **order.account(),
        "client_id": *order.client().consumer_key,
        "grant_id": *grant.id,
        "scope": order.scope.for_client(),
        "iat": start,
        "nbf": start,
        "exp": entry.not_after.min(order.not_after),
        "jti": format!("{:016X}", entry.serial),
    });
    if let Some(person) = order.person() {
        // RFC 8693 §4.1: who acts as the subject.
        claims["act"] = json!({ "sub": grant.subject(), "preferred_username": **person });
    }
    if order.profile == Profile::Wlcg {
        claims["wlcg.ver"] = "1.0".into();
    }
    Ok(claims)
}

impl SignedToken {
    /// The header is not read, since only the key says how a token is checked.
    pub fn verify(token: &str, keys: &KeyRing, issuer: &str, now: i64) -> Option<Self> {
        let claims = keys.known().iter().flatten().find_map(|key| jwt::verify(token, key).ok())?;
        let is_live = claims["iss"] == issuer && claims["exp"].as_i64()? > now;
        let (grant, client) = (
            claims["grant_id"].as_str()?.parse().ok()?,
            claims["client_id"].as_str()?.parse().ok()?,
        );
        is_live.then_some(Self { claims, grant, client })
    }

    pub fn claims(&self) -> &Value {
        &self.claims
    }

    pub fn grant(&self) -> &GrantId {
        &self.grant
    }

    pub fn client(&self) -> &ConsumerKey {
        &self.client
    }
}
