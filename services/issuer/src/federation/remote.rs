//! A provider's HTTPS endpoints.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::Provider;
use gatepass_model::text;
use gatepass_telemetry::traces;
use gatepass_tls as tls;
use jsonwebtoken::jwk::Jwk;
use reqwest::{Certificate, Client, RequestBuilder, redirect};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use url::{Url, form_urlencoded::byte_serialize};

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_BODY: usize = 1 << 20;
/// A key that the provider has withdrawn is trusted for at most this long.
const KEEP: Duration = Duration::from_mins(10);
/// A token with an unknown key, or a provider that is down, causes a fetch at most this often.
const PACE: Duration = Duration::from_secs(1);

pub(super) struct Remote {
    issuer: String,
    http: Client,
    known: Mutex<Option<(Instant, Fetched)>>,
}

type Fetched = Result<Arc<Metadata>, String>;

#[derive(Deserialize)]
pub(super) struct Metadata {
    issuer: String,
    pub authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
    #[serde(skip)]
    pub keys: Vec<Jwk>,
}

impl Remote {
    pub fn new(config: &Provider) -> Result<Self> {
        ensure!(
            Url::parse(&config.issuer).is_ok_and(|url| url.scheme() == "https"),
            "`issuer` must be an https URL"
        );
        let mut http =
            Client::builder().https_only(true).redirect(redirect::Policy::none()).timeout(PATIENCE);
        if let Some(ca) = &config.ca {
            let roots: Result<Vec<_>, _> =
                tls::read_certificates(ca)?.iter().map(|der| Certificate::from_der(der)).collect();
            http = http.tls_certs_only(roots?);
        }
        Ok(Self { issuer: config.issuer.clone(), http: http.build()?, known: Mutex::default() })
    }

    /// Fetches again if `key_id` is new, since the provider may have rotated its keys.
    pub async fn metadata(&self, key_id: Option<&str>) -> Result<Arc<Metadata>> {
        let mut known = self.known.lock().await;
        let has_key = |metadata: &Metadata| {
            key_id.is_none()
                || metadata.keys.iter().any(|key| key.common.key_id.as_deref() == key_id)
        };
        let result = match &*known {
            Some((at, Ok(metadata))) if at.elapsed() < KEEP && has_key(metadata) => {
                Ok(Arc::clone(metadata))
            }
            Some((at, result)) if at.elapsed() < PACE => result.clone(),
            _ => {
                let result =
                    self.discover().await.map(Arc::new).map_err(|error| format!("{error:#}"));
                *known = Some((Instant::now(), result.clone()));
                result
            }
        };
        result.map_err(anyhow::Error::msg)
    }

    async fn discover(&self) -> Result<Metadata> {
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let document =
            self.json(self.http.get(&url)).await.with_context(|| format!("cannot read {url}"))?;
        let mut metadata: Metadata = serde_json::from_value(document)
            .with_context(|| format!("{url} is not a provider's metadata"))?;
        ensure!(metadata.issuer == self.issuer, "the provider calls itself {:?}", metadata.issuer);
        ensure!(
            metadata.authorization_endpoint.scheme() == "https",
            "its authorization endpoint is not https"
        );
        let set = self
            .json(self.http.get(metadata.jwks_uri.clone()))
            .await
            .context("cannot read its keys")?;
        // A key of a kind that we do not know must not spoil the others.
        metadata.keys = set["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|key| Jwk::deserialize(key).ok())
            .collect();
        ensure!(!metadata.keys.is_empty(), "it publishes no usable key");
        Ok(metadata)
    }

    /// `None` means that the provider refused the code.
    pub async fn id_token(
        &self,
        metadata: &Metadata,
        (id, secret): (&str, &str),
        form: &[(&str, &str)],
    ) -> Result<Option<String>> {
        let post = self.http.post(metadata.token_endpoint.clone());
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        let request = if methods
            .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"))
        {
            // RFC 6749 §2.3.1: both are form-encoded first.
            let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
            post.basic_auth(encode(id), Some(encode(secret))).form(form)
        } else {
            post.form(&[form, &[("client_id", id), ("client_secret", secret)]].concat())
        };
        let answer = self.json(request).await.context("its token endpoint failed")?;
        match (answer["id_token"].as_str(), answer["error"].as_str().unwrap_or("no ID token")) {
            (Some(id_token), _) => Ok(Some(id_token.to_owned())),
            (None, "invalid_grant") => Ok(None),
            (None, error) => bail!("its token endpoint answered: {:.40}", text::printable(error)),
        }
    }

    async fn json(&self, request: RequestBuilder) -> Result<Value> {
        let exchange = async {
            let (mut response, mut body) = (request.send().await?, Vec::new());
            while let Some(chunk) = response.chunk().await? {
                body.extend(chunk);
                ensure!(body.len() <= MAX_BODY, "the answer is too long");
            }
            serde_json::from_slice(&body)
                .with_context(|| format!("the answer ({}) is not JSON", response.status()))
        };
        traces::calling("OpenID provider", &self.issuer, exchange).await
    }
}
