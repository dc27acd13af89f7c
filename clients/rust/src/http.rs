//! A request to the service, and its reply.

use std::time::{Duration, SystemTime};

use gatepass_oauth1::Parameters;
use gatepass_ssh::known_hosts::MAX_PUBLISHED;
use reqwest::{ClientBuilder, RequestBuilder, header, redirect};
use serde::de::DeserializeOwned;

use crate::{Error, error::NO_REASON};

/// The list of clusters is the longest reply.
const MAX_REPLY: usize = MAX_PUBLISHED + (4 << 20);

/// A reply of 200. It has no `Debug`, since it may hold a token.
#[non_exhaustive]
pub struct Reply {
    pub body: String,
    /// The time by the service's clock.
    pub date: Option<SystemTime>,
}

impl Reply {
    /// Returns `None` if the body is not a `T`. The parser's own error could quote a token.
    pub fn json<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(&self.body).ok()
    }
}

pub(crate) fn client(settings: ClientBuilder) -> reqwest::Result<reqwest::Client> {
    settings
        .https_only(true)
        .redirect(redirect::Policy::none())
        // Sooner than the service closes an idle connection, so no request is lost to that race.
        .pool_idle_timeout(Duration::from_secs(3))
        .build()
}

/// Turns anything but a 200 into an error.
pub(crate) async fn send(request: RequestBuilder) -> Result<Reply, Error> {
    let mut response = request.send().await?;
    let header = |name| response.headers().get(name)?.to_str().ok();
    let date = header(header::DATE).and_then(|date| httpdate::parse_http_date(date).ok());
    let retry_after = header(header::RETRY_AFTER).and_then(|seconds| seconds.parse().ok());
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_REPLY {
            return Err(Error::TooLong);
        }
    }
    let status = response.status().as_u16();
    let reply = Reply { body: String::from_utf8_lossy(&body).into_owned(), date };
    if status == 200 {
        return Ok(reply);
    }
    let form = Parameters::from_form(&body);
    let json: serde_json::Value = reply.json().unwrap_or_default();
    let field =
        |oauth1, oauth2: &str| json[oauth2].as_str().or(form.text(oauth1)).map(str::to_owned);
    Err(Error::Refused {
        problem: field("oauth_problem", "error").unwrap_or_else(|| format!("http_{status}")),
        advice: field("oauth_problem_advice", "error_description")
            .unwrap_or_else(|| NO_REASON.to_owned()),
        status: Some(status),
        retry_after: retry_after.map(Duration::from_secs),
    })
}
