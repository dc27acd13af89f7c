//! Sign-in at an OpenID Connect provider, with the issuer as the relying party.
//!
//! The `openidconnect` crate (4.1) is not used. It gives every standard claim a fixed type, and
//! refuses a whole token for one that differs: `amr` as a string, which CILogon passes on from some
//! providers, or `email` as a list. Its verifier takes no other type for the claims.

mod claims;
mod id_token;
mod keys;
mod mapping;
mod provider;
mod remote;
mod reply;
mod seal;

use std::collections::HashMap;

use anyhow::{Context, Result};
use gatepass_config::Federation;
use gatepass_model::{request::Freshness, sign_in::Authentication};
use gatepass_proto::{Fault, Reason, issuer as pb};
use gatepass_secrets::token;
use gatepass_server::Clock;
pub(crate) use provider::Provider;

use super::VerifiedUser;

/// The site's providers, by their ids in the config.
pub struct Providers(HashMap<String, Provider>);

impl Providers {
    pub fn new(federation: &Federation, clock: &Clock) -> Result<Self> {
        let providers = federation.providers.iter().map(|(id, config)| {
            let provider = Provider::new(config, clock.clone())
                .with_context(|| format!("`federation.providers.{id}`"))?;
            Ok((id.clone(), provider))
        });
        providers.collect::<Result<_>>().map(Self)
    }

    /// Fetches a provider's metadata, and counts the keys with which a token can be verified.
    pub async fn probe(&self, id: &str) -> Result<usize> {
        self.get(id)?.usable_keys().await
    }

    pub(crate) fn get(&self, id: &str) -> Result<&Provider, Fault> {
        self.0.get(id).ok_or_else(|| {
            Fault::new(Reason::NotOffered, "This site does not offer that way to sign in.")
        })
    }
}

/// One browser's request to sign in at a provider (OpenID Connect Core §3.1.2.1).
pub(crate) struct AuthenticationRequest {
    pub provider: String,
    transaction_token: String,
    page_secret: String,
    redirect_uri: String,
    freshness: Freshness,
}

impl AuthenticationRequest {
    fn nonce(&self) -> String {
        nonce(&self.transaction_token, &self.page_secret)
    }

    fn code_verifier(&self) -> String {
        token::derive(&self.page_secret, &[b"pkce", self.transaction_token.as_bytes()])
    }
}

impl From<pb::AuthenticationRequest> for AuthenticationRequest {
    fn from(
        pb::AuthenticationRequest { provider, token, page_secret, return_url, freshness }: pb::AuthenticationRequest,
    ) -> Self {
        Self {
            provider,
            transaction_token: token,
            page_secret,
            redirect_uri: return_url,
            freshness: freshness.unwrap_or_default().into(),
        }
    }
}

/// Ties an ID token to one transaction, which is approved once, and to one browser.
fn nonce(transaction_token: &str, page_secret: &str) -> String {
    token::derive(page_secret, &[b"nonce", transaction_token.as_bytes()])
}

/// What the approval page carries from the user's return to their approval. It passes through the
/// edge and the browser, so the issuer verifies all of it again.
pub(crate) struct ProviderTokens {
    pub id_token: String,
    /// This is present only if the user name comes from the userinfo endpoint.
    pub sealed_access_token: Option<String>,
}

impl From<pb::sign_in_request::IdToken> for ProviderTokens {
    fn from(given: pb::sign_in_request::IdToken) -> Self {
        Self { id_token: given.id_token, sealed_access_token: given.sealed_access_token }
    }
}

/// The account that a verified ID token maps to.
pub(crate) struct Identity {
    pub user: VerifiedUser,
    pub how: Authentication,
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_transaction_and_browser_has_its_own_nonce_and_verifier() {
        let secrets = [("t1", "p1"), ("t2", "p1"), ("t1", "p2")].map(|(token, page_secret)| {
            let (token, page_secret) = (token.to_owned(), page_secret.to_owned());
            let given = pb::AuthenticationRequest {
                token,
                page_secret,
                ..pb::AuthenticationRequest::default()
            };
            let request = AuthenticationRequest::from(given);
            [request.nonce(), request.code_verifier()]
        });
        assert_eq!(secrets.as_flattened().iter().collect::<HashSet<_>>().len(), 6);
        assert_eq!(secrets[0][0], nonce("t1", "p1"));
    }
}
