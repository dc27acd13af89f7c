use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use gatepass_config::files;
use reqwest::{Certificate, Client, RequestBuilder, header::LOCATION, redirect};

pub fn client(ca_file: &Path) -> Result<Client> {
    Ok(Client::builder()
        .no_proxy()
        .tls_certs_only(Certificate::from_pem_bundle(&files::read(ca_file)?)?)
        .redirect(redirect::Policy::none())
        .pool_idle_timeout(Duration::from_secs(5))
        .build()?)
}

/// Gives the query of the URL to which the answer redirects.
pub async fn redirected(request: RequestBuilder) -> Result<String> {
    let answer = request.send().await.map_err(reqwest::Error::without_url)?;
    let location = answer.headers().get(LOCATION).with_context(|| answer.status())?;
    Ok(location.to_str()?.split_once('?').context("no query")?.1.to_owned())
}

pub async fn text(request: RequestBuilder) -> Result<String> {
    let answer = request.send().await.map_err(reqwest::Error::without_url)?;
    ensure!(answer.status().is_success(), "{} at {}", answer.status(), answer.url().path());
    Ok(answer.text().await?)
}
