//! Takes the demo gateway once through each flow, playing the user's browser.

use std::path::Path;

use anyhow::{Context, Result};
use gatepass_client::oauth2;
use gatepass_config::files;
use gatepass_demo_gateway::{REDIRECT_ROUTE, SshSummary};
use gatepass_model::time;
use gatepass_pkix::CertificateSummary;
use reqwest::{Certificate, RequestBuilder, header::LOCATION, redirect};
use url::Url;

use super::demo::Demo;

/// What came back, in words for the terminal.
#[derive(Default)]
pub struct Certificates {
    pub x509: Option<String>,
    pub ssh: Option<String>,
}

pub struct FirstRun<'a> {
    demo: &'a Demo,
    dir: &'a Path,
    browser: reqwest::Client,
    username: &'a str,
    password: &'a str,
}

impl<'a> FirstRun<'a> {
    pub fn new(
        demo: &'a Demo,
        dir: &'a Path,
        username: &'a str,
        password: &'a str,
    ) -> Result<Self> {
        let roots = Certificate::from_pem_bundle(&files::read(&dir.join("ca.pem"))?)?;
        let browser = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only(roots)
            .redirect(redirect::Policy::none())
            .build()?;
        Ok(Self { demo, dir, browser, username, password })
    }

    pub async fn x509(&self) -> Result<String> {
        let client = &self.demo.clients.oauth1;
        let pending =
            client.request_certificate(&format!("{}/callback", self.demo.url), None).await?;
        let callback = self.approve(&pending.url).await?;
        let parameter =
            |name| callback.query_pairs().find(|(key, _)| key == name).unwrap_or_default().1;
        let credential = client
            .get_certificate(&pending, &parameter("oauth_token"), &parameter("oauth_verifier"))
            .await?;

        let CertificateSummary { subject, issuer, serial, not_after, .. } =
            CertificateSummary::from_der(&credential.chain[0])?;
        let (username, until) = (&credential.username, time::minute(not_after));
        Ok(format!(
            "The demo gateway got an X.509 certificate for {username}:

  subject  {subject}
  issuer   {issuer}
  serial   {serial}
  expires  {until}

{}",
            credential.chain_pem()
        ))
    }

    /// Gives none if SSH has been taken out of the config.
    pub async fn ssh(&self) -> Result<Option<String>> {
        if !self.demo.clients.scopes.contains(&oauth2::SSH) {
            return Ok(None);
        }
        let client = &self.demo.clients.oauth2;
        let pending = client
            .request_authorization(&format!("{}{REDIRECT_ROUTE}", self.demo.url), &[oauth2::SSH])?;
        let page = redirected(self.browser.get(&pending.url)).await?;
        let callback = self.approve(page.as_str()).await?;
        let grant = client.get_grant(&pending, callback.as_str()).await?;
        let credential = client.get_ssh_certificate(&grant, None).await?;
        let key_file = self.dir.join("demo/ssh-key");
        credential.write(&key_file)?;

        let SshSummary { accounts, key_id, serial, not_after } = SshSummary::of(&credential)?;
        Ok(Some(format!(
            "
The demo gateway asked to use SSH as {username}.
The user signed in on Gatepass's page and approved, so the gateway never saw the password.
An SSH certificate came back:

  logs in as  {accounts}
  key id      {key_id}
  serial      {serial}
  expires     {until}
  saved in    {key_file}-cert.pub
",
            username = self.username,
            until = time::minute(not_after),
            key_file = key_file.display(),
        )))
    }

    /// Gives the gateway's URL to which the browser is sent back.
    async fn approve(&self, page: &str) -> Result<Url> {
        let form = [("username", self.username), ("password", self.password)];
        redirected(self.browser.post(page).form(&form)).await
    }
}

async fn redirected(request: RequestBuilder) -> Result<Url> {
    let answer = request.send().await.map_err(reqwest::Error::without_url)?;
    let location = answer
        .headers()
        .get(LOCATION)
        .with_context(|| format!("the sign-in was answered with {}", answer.status()))?;
    Ok(answer.url().join(location.to_str()?)?)
}
