//! A Gatepass site: how to find and reach it, and what to tell the user when that fails.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_client::{
    Error,
    oauth2::{Endpoints, Reply},
};
use gatepass_model::{
    ClusterId, ConsumerKey,
    site::{https_url, oauth2_urls},
    text,
};
use gatepass_pkix::TrustSetting;
use reqwest::{Certificate, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{cluster::Listed, now, proxy::Proxy, token::Resource, unix_seconds};

/// `ssh` waits for a renewal, so a site that hangs must not hold it for long.
const TIMEOUT: Duration = Duration::from_secs(15);
/// The host keys can be long, so they have more time while they keep coming.
const CLUSTERS_TIMEOUT: Duration = Duration::from_mins(2);

pub struct Site {
    /// The issuer's URL, with no final slash.
    pub url: String,
    pub endpoints: Endpoints,
    proxy_variable: Option<&'static str>,
}

#[derive(Deserialize)]
pub struct Metadata {
    issuer: String,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
    pub device_authorization_endpoint: Option<String>,
    #[serde(default)]
    pub authorization_details_types_supported: Vec<String>,
    #[serde(default)]
    pub run_as_supported: bool,
}

#[derive(Deserialize)]
pub struct Tokens {
    pub access_token: String,
    pub refresh_token: String,
    pub refresh_expires_in: u32,
    pub scope: String,
    #[serde(default)]
    pub run_as: String,
    /// A site that does not seal, or of an earlier release, sends neither.
    pub clusters_key: Option<String>,
    #[serde(default)]
    pub clusters_signature: String,
}

/// The reply to an exchange.
#[derive(Deserialize)]
pub struct Exchanged {
    #[serde(rename = "access_token")]
    pub credential: String,
    pub expires_in: u32,
    pub scope: String,
    pub refresh_expires_in: u32,
    pub clusters_key: Option<String>,
    #[serde(default)]
    pub clusters_signature: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct RefusedBySite {
    /// OAuth 2's `error`.
    problem: String,
    message: String,
}

/// Returns OAuth 2's `error`, or `None` if this is not a refusal by the site.
pub fn refusal(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<RefusedBySite>().map(|refusal| &*refusal.problem)
}

fn ahead_of(reply: &Reply) -> i64 {
    reply.date.map_or(0, |date| now() - unix_seconds(date))
}

impl Site {
    pub fn new(url: &str, ca: Option<&str>) -> Result<Self> {
        let mut http = reqwest::Client::builder().no_proxy().timeout(TIMEOUT).read_timeout(TIMEOUT);
        if let Some(ca) = ca {
            let roots =
                Certificate::from_pem_bundle(ca.as_bytes()).ok().filter(|roots| !roots.is_empty());
            http =
                http.tls_certs_only(roots.context("the file for --ca holds no PEM certificate")?);
        }
        let proxy = Proxy::from_env()?;
        let proxy_variable = proxy.as_ref().map(|proxy| proxy.variable);
        if let Some(proxy) = proxy {
            http = http.proxy(proxy.rule);
        }
        let endpoints = Endpoints::public(url, ConsumerKey::COMPUTERS, http)?;
        Ok(Self { url: url.to_owned(), endpoints, proxy_variable })
    }

    /// Finds the site at an address as the user has typed it.
    pub async fn discover(typed: &str, ca: Option<&str>) -> Result<(Self, Metadata)> {
        let mut failure = None;
        for url in oauth2_urls(typed)? {
            let site = Self::new(&url, ca)?;
            let reply = site.endpoints.get("/.well-known/openid-configuration", None).await;
            let metadata: Metadata = match site.read(reply) {
                Ok(metadata) => metadata,
                Err(error) if error.is::<reqwest::Error>() => return Err(error),
                Err(error) => {
                    failure.get_or_insert(error);
                    continue;
                }
            };
            ensure!(
                metadata
                    .token_endpoint_auth_methods_supported
                    .iter()
                    .any(|method| method == "none"),
                "this site does not let people sign in from a terminal. Its staff can turn that on"
            );
            // The browser must go to the site's own name, which may not be the one that was typed.
            let url = https_url(&metadata.issuer)?.as_str().trim_end_matches('/').to_owned();
            return Ok((if url == site.url { site } else { Self::new(&url, ca)? }, metadata));
        }
        Err(failure
            .context("there is no address to try")?
            .context(format!("there is no Gatepass at {typed}")))
    }

    pub async fn clusters(&self) -> Result<Vec<Listed>> {
        self.read(self.endpoints.get("/clusters", Some(CLUSTERS_TIMEOUT)).await)
    }

    /// Also gives the seconds by which this computer's clock is ahead of the site's.
    pub async fn certify(
        &self,
        tokens: &Tokens,
        cluster: &ClusterId,
        key: &str,
        lifetime: Option<u32>,
    ) -> Result<(String, i64)> {
        let lifetime = lifetime.map(|seconds| Duration::from_secs(seconds.into()));
        let reply = self.endpoints.certify_ssh_key(&tokens.access_token, cluster, key, lifetime);
        let reply = reply.await.map_err(|error| self.explain(error))?;
        Ok((reply.body.clone(), ahead_of(&reply)))
    }

    /// Gives those seconds too.
    pub async fn exchange(
        &self,
        token: &str,
        request: &[(&str, &str)],
    ) -> Result<(Exchanged, i64)> {
        let reply = self.endpoints.exchange(token, request).await;
        let ahead = reply.as_ref().map_or(0, ahead_of);
        Ok((self.read(reply)?, ahead))
    }

    /// Gives those that a computer may use, and those seconds. A site of an earlier release has none.
    pub async fn resources(&self) -> Result<(Vec<Resource>, i64)> {
        let reply = self.endpoints.get("/resources", None).await;
        if let Err(Error::Refused { status: Some(404), .. }) = reply {
            return Ok((Vec::new(), 0));
        }
        let ahead = reply.as_ref().map_or(0, ahead_of);
        Ok((
            self.read::<Vec<Resource>>(reply)?.into_iter().filter(|it| it.personal).collect(),
            ahead,
        ))
    }

    pub async fn revoke(&self, token: &str) -> Result<()> {
        self.endpoints.revoke(token).await.map_err(|error| self.explain(error))
    }

    pub fn read<T: DeserializeOwned>(&self, reply: Result<Reply, Error>) -> Result<T> {
        let reply = reply.map_err(|error| self.explain(error))?;
        reply.json().context("the site's answer makes no sense")
    }

    /// The library's messages are for a gateway's developer, and these are for a user.
    fn explain(&self, error: Error) -> anyhow::Error {
        let advice = error.service_advice().map(str::to_owned);
        match error {
            Error::Transport(error) => self.unreachable(error.into()),
            Error::Refused { problem, status: Some(status), .. }
                if problem.starts_with("http_") =>
            {
                let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
                anyhow!("the site answered {status}")
            }
            Error::Refused { problem, status, .. } => {
                let fallback = if status.is_some() { &problem } else { "the request was denied" };
                let message = text::excerpt(advice.as_deref().unwrap_or(fallback));
                RefusedBySite { problem, message }.into()
            }
            Error::CallbackMismatch => anyhow!("the browser came back from another site"),
            Error::TooLong => anyhow!("the site's answer is too long"),
            error => error.into(),
        }
    }

    fn unreachable(&self, error: anyhow::Error) -> anyhow::Error {
        let (cause, hint) = match TrustSetting::Roots("the file for --ca").refusal(&error) {
            Some(refusal) => {
                (anyhow!(refusal), " (if it has a CA of its own, use --ca)".to_owned())
            }
            None => (
                error,
                self.proxy_variable
                    .map_or_else(String::new, |name| format!(" ({name} names a proxy)")),
            ),
        };
        cause.context(format!("cannot reach {}{hint}", self.url))
    }
}
