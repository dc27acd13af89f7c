//! Sign-in at an OpenID Connect provider, with the issuer as the relying party.

mod id_token;
mod mapping;
mod remote;

use std::collections::HashMap;

use anyhow::{Context, Result};
use gatepass_config as config;
use gatepass_proto::{Fault, Reason, issuer::Trip};
use gatepass_secrets::token;
pub(crate) use id_token::Identity;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

pub struct Providers(HashMap<String, Provider>);

pub(crate) struct Provider {
    config: config::Provider,
    client_secret: SecretString,
    mapping: mapping::Mapping,
    remote: remote::Remote,
}

impl Providers {
    pub fn new(federation: &config::Federation) -> Result<Self> {
        let providers = federation.providers.iter().map(|(id, config)| {
            let provider =
                Provider::new(config).with_context(|| format!("`federation.providers.{id}`"))?;
            Ok((id.clone(), provider))
        });
        providers.collect::<Result<_>>().map(Self)
    }

    /// Fetches a provider's metadata and keys.
    pub async fn probe(&self, id: &str) -> Result<()> {
        self.get(id)?.remote.metadata(None).await.map(drop)
    }

    pub(crate) fn get(&self, id: &str) -> Result<&Provider, Fault> {
        self.0.get(id).ok_or_else(|| {
            Fault::new(Reason::NotOffered, "This site does not offer that way to sign in.")
        })
    }
}

impl Provider {
    fn new(config: &config::Provider) -> Result<Self> {
        Ok(Self {
            config: config.clone(),
            client_secret: config.client_secret.read()?,
            mapping: mapping::Mapping::new(config)?,
            remote: remote::Remote::new(config)?,
        })
    }

    /// Where to send the browser.
    pub async fn departure(&self, trip: &Trip, state: &str) -> Result<Url, Fault> {
        let metadata =
            self.remote.metadata(None).await.map_err(|error| self.unreachable(&error))?;
        let scopes =
            self.config.scopes.iter().map(String::as_str).filter(|scope| *scope != "openid");
        let acr = (!self.config.acr.is_empty()).then(|| ("acr_values", self.config.acr.join(" ")));
        let mut url = metadata.authorization_endpoint.clone();
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &self.config.client_id)
            .append_pair("redirect_uri", &trip.return_url)
            .append_pair(
                "scope",
                &["openid"].into_iter().chain(scopes).collect::<Vec<_>>().join(" "),
            )
            .append_pair("state", state)
            .append_pair("nonce", &nonce(&trip.token, &trip.page_secret))
            .append_pair("code_challenge", &token::pkce_challenge(&code_verifier(trip)))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(acr);
        Ok(url)
    }

    /// Trades the provider's code for an ID token, which has yet to be verified.
    pub async fn redeem(&self, trip: &Trip, code: &str, iss: &str) -> Result<String, Fault> {
        let metadata =
            self.remote.metadata(None).await.map_err(|error| self.unreachable(&error))?;
        // RFC 9207 §2.4: otherwise one provider could get us to send it another's code.
        if (metadata.authorization_response_iss_parameter_supported || !iss.is_empty())
            && iss != self.config.issuer
        {
            return Err(self.refused("it came from another provider"));
        }
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &trip.return_url),
            ("code_verifier", &code_verifier(trip)),
        ];
        let client = (&*self.config.client_id, self.client_secret.expose_secret());
        let id_token = self
            .remote
            .id_token(&metadata, client, &form)
            .await
            .map_err(|error| self.unreachable(&error))?;
        id_token.ok_or_else(|| self.refused("its code has expired or has been used"))
    }

    fn refused(&self, why: &str) -> Fault {
        Fault::new(
            Reason::IdentityRefused,
            format!(
                "The answer from {} was not accepted: {why}. Please sign in again.",
                self.config.name
            ),
        )
    }

    fn unreachable(&self, error: &anyhow::Error) -> Fault {
        tracing::warn!(
            provider = self.config.issuer,
            error = format!("{error:#}"),
            "a provider failed"
        );
        Fault::new(
            Reason::ProviderUnreachable,
            format!(
                "{} is not answering just now. Please try again in a moment.",
                self.config.name
            ),
        )
    }
}

/// Ties an ID token to one transaction, which is approved once, and to one browser.
fn nonce(transaction_token: &str, page_secret: &str) -> String {
    token::derive(page_secret, &[b"nonce", transaction_token.as_bytes()])
}

fn code_verifier(trip: &Trip) -> String {
    token::derive(&trip.page_secret, &[b"pkce", trip.token.as_bytes()])
}
