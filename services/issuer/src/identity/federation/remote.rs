//! A provider's HTTPS endpoints.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gatepass_config::Provider;
use gatepass_model::text;
use gatepass_pkix::TrustSetting;
use gatepass_telemetry::traces;
use gatepass_tls as tls;
use reqwest::{Client, RequestBuilder, header::ACCEPT, redirect};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use url::{Url, form_urlencoded::byte_serialize};

use super::{AuthenticationRequest, keys::KeySet, reply::Reply};

const TIMEOUT: Duration = Duration::from_secs(5);
/// A key that the provider has withdrawn is trusted for at most this long.
const MAX_AGE: Duration = Duration::from_mins(10);
/// A token that does not verify, or a provider that is down, causes a fetch at most this often.
const MIN_AGE: Duration = Duration::from_secs(1);

pub(super) struct Remote {
    issuer: String,
    client_id: String,
    client_secret: SecretString,
    http: Client,
    cache: Mutex<Option<(Instant, Fetched)>>,
}

type Fetched = Result<Arc<Discovery>, String>;

pub(super) struct Discovery {
    pub metadata: Metadata,
    pub keys: KeySet,
}

/// Only what is used is read, so a provider may leave out the rest.
#[derive(Deserialize)]
pub(super) struct Metadata {
    issuer: String,
    pub authorization_endpoint: Url,
    token_endpoint: Url,
    /// This is parsed when it is used, since most sites never need it.
    pub userinfo_endpoint: Option<String>,
    jwks_uri: Url,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    pub authorization_response_iss_parameter_supported: Option<bool>,
    #[serde(default)]
    claims_supported: Value,
}

impl Metadata {
    pub fn lists_claim(&self, name: &str) -> bool {
        self.claims_supported.as_array().is_some_and(|claims| claims.contains(&name.into()))
    }
}

pub(super) enum Redeemed {
    Tokens {
        id_token: String,
        access_token: Option<SecretString>,
    },
    /// The provider refused the code, in these words.
    InvalidGrant(String),
}

impl Remote {
    pub fn new(config: &Provider, client_secret: SecretString) -> Result<Self> {
        ensure!(
            Url::parse(&config.issuer).is_ok_and(|url| url.scheme() == "https"),
            "`issuer` must be an https URL"
        );
        let mut http =
            Client::builder().https_only(true).redirect(redirect::Policy::none()).timeout(TIMEOUT);
        if let Some(ca) = &config.ca {
            http = http.tls_backend_preconfigured(tls::outside_client(Some(ca))?);
        }
        Ok(Self {
            issuer: config.issuer.clone(),
            client_id: config.client_id.clone(),
            client_secret,
            http: http.build()?,
            cache: Mutex::default(),
        })
    }

    pub async fn discovery(&self) -> Result<Arc<Discovery>> {
        self.no_older_than(MAX_AGE).await
    }

    /// This is for when the provider may have rotated its keys.
    pub async fn fresh_discovery(&self) -> Result<Arc<Discovery>> {
        self.no_older_than(MIN_AGE).await
    }

    async fn no_older_than(&self, age: Duration) -> Result<Arc<Discovery>> {
        let mut cache = self.cache.lock().await;
        let fetched = match &*cache {
            Some((at, Ok(discovery))) if at.elapsed() < age => Ok(Arc::clone(discovery)),
            Some((at, Err(error))) if at.elapsed() < MIN_AGE => Err(error.clone()),
            _ => {
                let fetched =
                    self.discover().await.map(Arc::new).map_err(|error| format!("{error:#}"));
                cache.insert((Instant::now(), fetched)).1.clone()
            }
        };
        fetched.map_err(anyhow::Error::msg)
    }

    async fn discover(&self) -> Result<Discovery> {
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let document = self.get_json(&url).await.with_context(|| format!("cannot read {url}"))?;
        let metadata: Metadata = serde_json::from_value(document)
            .with_context(|| format!("{url} is not a provider's metadata"))?;
        ensure!(
            metadata.issuer == self.issuer,
            "the provider calls itself \"{}\"",
            text::excerpt(&metadata.issuer)
        );
        ensure!(
            metadata.authorization_endpoint.scheme() == "https",
            "its authorization endpoint is not https"
        );
        let jwks =
            self.get_json(metadata.jwks_uri.as_str()).await.context("cannot read its keys")?;
        Ok(Discovery { metadata, keys: KeySet::parse(&jwks)? })
    }

    pub async fn redeem(
        &self,
        metadata: &Metadata,
        request: &AuthenticationRequest,
        code: &str,
    ) -> Result<Redeemed> {
        let (id, secret) = (&*self.client_id, self.client_secret.expose_secret());
        let verifier = request.code_verifier();
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &request.redirect_uri),
            ("code_verifier", &verifier),
        ];
        let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
        let mut post =
            self.http.post(metadata.token_endpoint.clone()).header(ACCEPT, "application/json");
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        if methods.is_none_or(|methods| methods.iter().any(|name| name == "client_secret_basic")) {
            // RFC 6749 §2.3.1: both are form-encoded first.
            post = post.basic_auth(encode(id), Some(encode(secret)));
        } else {
            form.extend([("client_id", id), ("client_secret", secret)]);
        }
        let reply = self.send(post.form(&form)).await.context("its token endpoint failed")?;
        let answer = reply.json().context("its token endpoint failed")?;
        if let Some(id_token) = answer["id_token"].as_str() {
            let access_token = answer["access_token"].as_str().map(SecretString::from);
            return Ok(Redeemed::Tokens { id_token: id_token.to_owned(), access_token });
        }
        let failure = reply.describe_failure(&[secret, &encode(secret), &verifier, code]);
        ensure!(
            answer["error"] == "invalid_grant",
            "its token endpoint gave no ID token: {failure}"
        );
        Ok(Redeemed::InvalidGrant(failure))
    }

    /// Gives the body of the answer, which is JSON or a JWT.
    pub async fn userinfo(&self, endpoint: &str, access_token: &SecretString) -> Result<String> {
        let access_token = access_token.expose_secret();
        let reply = self.send(self.http.get(endpoint).bearer_auth(access_token)).await?;
        if !reply.status.is_success() {
            bail!(reply.describe_failure(&[access_token]));
        }
        Ok(reply.body)
    }

    async fn get_json(&self, url: &str) -> Result<Value> {
        let reply = self.send(self.http.get(url)).await?;
        ensure!(reply.status.is_success(), reply.describe_failure(&[]));
        reply.json()
    }

    async fn send(&self, request: RequestBuilder) -> Result<Reply> {
        let reply = traces::calling("OpenID provider", &self.issuer, Reply::to(request)).await;
        reply.map_err(|error| {
            anyhow!(TrustSetting::RootsOrExact("the provider's `ca`").explain(error))
        })
    }
}
