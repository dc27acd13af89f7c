//! The requests to a Gatepass site.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gatepass_model::{ClusterId, ConsumerKey, text};
use gatepass_pkix::TrustSetting;
use gatepass_ssh::known_hosts::MAX_PUBLISHED;
use reqwest::{Certificate, RequestBuilder, header, redirect};
use serde::{Deserialize, de::DeserializeOwned};
use url::Url;

use crate::{cluster::Listed, now, proxy::Proxy, unix_seconds};

/// `ssh` waits for a renewal, so a site that hangs must not hold it for long.
const TIMEOUT: Duration = Duration::from_secs(15);
/// The host keys can be long, so they have more time while they keep coming.
const CLUSTERS_TIMEOUT: Duration = Duration::from_mins(2);
const MAX_REPLY: usize = MAX_PUBLISHED + (4 << 20);

pub struct Site {
    /// With no final slash.
    pub url: String,
    http: reqwest::Client,
    proxy_variable: Option<&'static str>,
}

#[derive(Deserialize)]
pub struct Metadata {
    issuer: String,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
    pub device_authorization_endpoint: Option<String>,
}

#[derive(Deserialize)]
pub struct Tokens {
    pub access_token: String,
    pub refresh_token: String,
    pub refresh_expires_in: u32,
    pub scope: String,
}

/// The site said no.
#[derive(Debug, thiserror::Error, Deserialize)]
#[error("{}", text::excerpt(.error_description.as_ref().unwrap_or(.error)))]
pub struct Refusal {
    pub error: String,
    pub error_description: Option<String>,
}

/// The name of the site's refusal, if that is what this is.
pub fn refusal(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<Refusal>().map(|refusal| &*refusal.error)
}

impl Site {
    pub fn new(url: &str, ca: Option<&str>) -> Result<Self> {
        let mut http = reqwest::Client::builder()
            .https_only(true)
            .no_proxy()
            .timeout(TIMEOUT)
            .read_timeout(TIMEOUT)
            .redirect(redirect::Policy::none())
            // Sooner than the site closes an idle connection, so no request is lost to that race.
            .pool_idle_timeout(Duration::from_secs(3));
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
        Ok(Self { url: url.to_owned(), http: http.build()?, proxy_variable })
    }

    /// Finds the site at an address as the user has typed it.
    pub async fn discover(typed: &str, ca: Option<&str>) -> Result<(Self, Metadata)> {
        let mut failure = None;
        for url in candidates(typed)? {
            let site = Self::new(&url, ca)?;
            let metadata: Metadata = match site.get("/.well-known/openid-configuration").await {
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
                "this site does not let people sign in from a terminal. Its staff can turn that on with `[personal]`"
            );
            // The browser must go to the site's own name, which may not be the one that was typed.
            let url = https_url(&metadata.issuer)?.as_str().trim_end_matches('/').to_owned();
            return Ok((Self { url, ..site }, metadata));
        }
        Err(failure
            .context("there is no address to try")?
            .context(format!("there is no Gatepass at {typed}")))
    }

    pub async fn clusters(&self) -> Result<Vec<Listed>> {
        let request = self.http.get(format!("{}/clusters", self.url)).timeout(CLUSTERS_TIMEOUT);
        parse(&self.send(request).await?.0)
    }

    pub async fn tokens(&self, form: &[(&str, &str)]) -> Result<Tokens> {
        self.post("/token", form).await
    }

    /// Also gives the seconds by which this computer's clock is ahead of the site's.
    pub async fn certify(
        &self,
        tokens: &Tokens,
        cluster: &ClusterId,
        key: &str,
        lifetime: Option<u32>,
    ) -> Result<(String, i64)> {
        let lifetime = lifetime.map_or_else(String::new, |seconds| seconds.to_string());
        let form = [
            ("access_token", &*tokens.access_token),
            ("cluster", cluster),
            ("public_key", key),
            ("lifetime", &lifetime),
        ];
        self.send(self.form("/sshcert", &form)).await
    }

    pub async fn revoke(&self, token: &str) -> Result<()> {
        self.send(self.form("/revoke", &[("token", token)])).await.map(drop)
    }

    pub async fn post<T: DeserializeOwned>(&self, route: &str, form: &[(&str, &str)]) -> Result<T> {
        parse(&self.send(self.form(route, form)).await?.0)
    }

    async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        parse(&self.send(self.http.get(format!("{}{route}", self.url))).await?.0)
    }

    fn form(&self, route: &str, form: &[(&str, &str)]) -> RequestBuilder {
        self.http
            .post(format!("{}{route}", self.url))
            .form(&[form, &[("client_id", ConsumerKey::COMPUTERS)]].concat())
    }

    async fn send(&self, request: RequestBuilder) -> Result<(String, i64)> {
        let unreachable = |error: reqwest::Error| {
            let error = anyhow::Error::new(error.without_url());
            let (cause, hint) = match TrustSetting::Roots("the file for --ca").refusal(&error) {
                Some(refusal) => {
                    (anyhow::anyhow!(refusal), " (if it has a CA of its own, use --ca)".to_owned())
                }
                None => (
                    error,
                    self.proxy_variable
                        .map_or_else(String::new, |name| format!(" ({name} names a proxy)")),
                ),
            };
            cause.context(format!("cannot reach {}{hint}", self.url))
        };
        let mut response = request.send().await.map_err(unreachable)?;
        let date = response
            .headers()
            .get(header::DATE)
            .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
        let ahead = date.map_or(0, |date| now() - unix_seconds(date));
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            body.extend_from_slice(&chunk);
            ensure!(body.len() <= MAX_REPLY, "the site's answer is too long");
        }
        let (status, body) = (response.status(), String::from_utf8_lossy(&body).into_owned());
        if status.is_success() {
            return Ok((body, ahead));
        }
        Err(parse::<Refusal>(&body)
            .map_or_else(|_| anyhow::anyhow!("the site answered {status}"), Into::into))
    }
}

/// The parser's own error could quote a token.
fn parse<T: DeserializeOwned>(body: &str) -> Result<T> {
    serde_json::from_str(body).ok().context("the site's answer makes no sense")
}

pub fn https_url(text: &str) -> Result<Url> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| url.scheme() == "https" && !url.authority().contains('@'));
    url.context("the site's address must be https, such as https://login.example.org")
}

/// People know a site by its name, by its `/oauth2` URL, or by a page that they have been on.
fn candidates(typed: &str) -> Result<Vec<String>> {
    let typed = text::trim(typed).trim_matches(['<', '>']);
    let url = https_url(&if typed.contains("://") {
        typed.to_owned()
    } else {
        format!("https://{typed}")
    })?;
    let (origin, path) = (url.origin().ascii_serialization(), url.path().trim_end_matches('/'));
    let above: Vec<_> =
        path.split('/').take_while(|part| !["oauth", "oauth2"].contains(part)).collect();
    let mut urls = vec![format!("{origin}{}/oauth2", above.join("/")), format!("{origin}{path}")];
    urls.dedup();
    Ok(urls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_is_found_by_any_of_its_addresses() {
        for typed in [
            "a.example",
            " <https://a.example/> ",
            "https://a.example/oauth",
            "HTTPS://A.example/oauth2/account?x",
        ] {
            assert_eq!(candidates(typed).unwrap()[0], "https://a.example/oauth2", "{typed}");
        }
        assert_eq!(
            candidates("a.example:8/id").unwrap(),
            ["https://a.example:8/id/oauth2", "https://a.example:8/id"]
        );
        assert!(
            ["http://a.example", "https://me:secret@a.example", ""]
                .iter()
                .all(|bad| candidates(bad).is_err())
        );
    }
}
