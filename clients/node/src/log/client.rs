//! Asks the edge for the log, and trusts nothing that it says.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_model::text;
use gatepass_pkix::TrustSetting;
use reqwest::{Certificate, StatusCode, redirect};
use ssh_key::public::KeyData;

use super::Page;
use crate::config::Config;

/// It is several times the longest page.
const MAX_BYTES: usize = 4 << 20;
/// How long an answer may take, beyond the wait that was asked for.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Client {
    http: reqwest::Client,
    url: String,
    cluster: String,
    keys: Vec<KeyData>,
}

/// A failure that waiting is unlikely to mend.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(String);

impl Client {
    pub fn new(config: &Config) -> Result<Self> {
        let mut http =
            reqwest::Client::builder().https_only(true).redirect(redirect::Policy::none());
        if let Some(pem) = &config.site_ca {
            let roots =
                Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|it| !it.is_empty());
            http =
                http.tls_certs_only(roots.context("the site's CA file holds no PEM certificate")?);
        }
        Ok(Self {
            // The edge closes a connection that is idle for longer.
            http: http.pool_idle_timeout(Duration::from_secs(3)).build()?,
            url: format!("{}/revocations", config.site),
            cluster: config.cluster.clone(),
            keys: config.ca_keys()?,
        })
    }

    /// With nothing after that number, the edge answers when there is, or after `wait` seconds.
    pub async fn page_after(&self, after: i64, wait: u32) -> Result<Page> {
        let Self { url, cluster, keys, .. } = self;
        let request = self.http.get(format!("{url}?cluster={cluster}&after={after}&wait={wait}"));
        let sent = request.timeout(PATIENCE + Duration::from_secs(wait.into())).send().await;
        let mut response = sent.map_err(|error| self.explain(error))?;
        let (status, mut body) = (response.status(), Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(|error| self.explain(error))? {
            body.extend_from_slice(&chunk);
            ensure!(
                body.len() <= MAX_BYTES,
                "the answer from {url} is too long to be a page of the log"
            );
        }
        let body = String::from_utf8_lossy(&body);
        if status != StatusCode::OK {
            let json: serde_json::Value = serde_json::from_str(&body).unwrap_or_default();
            let said = text::excerpt(json["error_description"].as_str().unwrap_or_default());
            let message = format!("{url} answered {status}. {said}").trim().to_owned();
            let may_pass = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
            return Err(if may_pass { anyhow!(message) } else { Mistake(message).into() });
        }
        Page::verify(&body, keys, cluster, after).map_err(|error| {
            Mistake(format!("the answer from {url} is refused, since {error:#}")).into()
        })
    }

    fn explain(&self, error: reqwest::Error) -> anyhow::Error {
        let error = anyhow!(error.without_url()).context(format!("cannot read {}", self.url));
        TrustSetting::Roots("`--site-ca`").refusal(&error).map_or(error, |why| Mistake(why).into())
    }
}
