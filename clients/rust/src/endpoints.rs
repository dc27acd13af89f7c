//! The requests of OAuth 2, which are the same for a gateway and for a public client.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_oauth1::Parameters;
use serde_json::json;

use crate::{
    Error,
    error::NOT_APPROVED,
    gateway::{Gateway, random_text},
    http::{self, Reply, send},
    oauth1::{seconds, unix_time},
    oauth2::PendingAuthorization,
};

/// The service's endpoints, whose replies the caller must check. This is for a public client, which
/// has no key. A gateway uses [`Client`](crate::oauth2::Client), which does the checks.
pub struct Endpoints {
    url: String,
    client_id: String,
    http: reqwest::Client,
    /// A public client has none, and only names itself.
    gateway: Option<Arc<Gateway>>,
}

impl Endpoints {
    /// `url` is the issuer's, with no final slash. `settings` has the roots, proxy and time-outs.
    pub fn public(
        url: &str,
        client_id: &str,
        settings: reqwest::ClientBuilder,
    ) -> reqwest::Result<Self> {
        let http = http::client(settings)?;
        Ok(Self { url: url.to_owned(), client_id: client_id.to_owned(), http, gateway: None })
    }

    pub(crate) fn of(gateway: Arc<Gateway>) -> Self {
        Self {
            url: gateway.url.clone(),
            client_id: gateway.consumer_key.clone(),
            http: gateway.http.clone(),
            gateway: Some(gateway),
        }
    }

    /// `request` has `scope`, and any other parameters.
    pub fn request_authorization(
        &self,
        redirect_uri: &str,
        request: &[(&str, &str)],
    ) -> Result<PendingAuthorization, Error> {
        let (state, code_verifier) = (random_text()?, random_text()?);
        let own = [
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", redirect_uri),
            ("state", &state),
            ("code_challenge", &BASE64.encode(digest(&SHA256, code_verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
        ];
        let query: Parameters = own.iter().chain(request).copied().collect();
        Ok(PendingAuthorization {
            url: format!("{}/authorize?{}", self.url, query.to_form()),
            state,
            nonce: query.text("nonce").unwrap_or_default().to_owned(),
            code_verifier,
            redirect_uri: redirect_uri.to_owned(),
            run_as: query.text("run_as").filter(|name| !name.is_empty()).map(str::to_owned),
        })
    }

    /// `callback` is the URL at which the browser came back, or just its query.
    pub async fn redeem_code(
        &self,
        pending: &PendingAuthorization,
        callback: &str,
    ) -> Result<Reply, Error> {
        let answer = Parameters::from_form(
            callback.split_once('?').map_or(callback, |(_, query)| query).as_bytes(),
        );
        if answer.text("state") != Some(&pending.state) || answer.text("iss") != Some(&self.url) {
            return Err(Error::CallbackMismatch);
        }
        let code = answer.text("code").ok_or_else(|| Error::Refused {
            problem: answer.text("error").unwrap_or("invalid_request").to_owned(),
            advice: answer.text("error_description").unwrap_or(NOT_APPROVED).to_owned(),
            status: None,
            retry_after: None,
        })?;
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &pending.redirect_uri),
            ("code_verifier", &pending.code_verifier),
        ];
        self.post("/token", &form).await
    }

    pub async fn renew(&self, token: &str) -> Result<Reply, Error> {
        self.post("/token", &[("grant_type", "refresh_token"), ("refresh_token", token)]).await
    }

    /// RFC 8693. `request` has `scope`, and any other parameters. The refresh token is not replaced.
    pub async fn exchange(
        &self,
        refresh_token: &str,
        request: &[(&str, &str)],
    ) -> Result<Reply, Error> {
        self.exchange_any(refresh_token, "refresh_token", request).await
    }

    pub(crate) async fn exchange_any(
        &self,
        token: &str,
        kind: &str,
        request: &[(&str, &str)],
    ) -> Result<Reply, Error> {
        let own = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token", token),
            ("subject_token_type", &format!("urn:ietf:params:oauth:token-type:{kind}")),
        ];
        self.post("/token", &[&own, request].concat()).await
    }

    pub async fn certify_ssh_key(
        &self,
        access_token: &str,
        cluster: &str,
        public_key: &str,
        lifetime: Option<Duration>,
    ) -> Result<Reply, Error> {
        let form = [
            ("access_token", access_token),
            ("cluster", cluster),
            ("public_key", public_key),
            ("lifetime", &seconds(lifetime)),
        ];
        self.post("/sshcert", &form).await
    }

    pub async fn revoke(&self, token: &str) -> Result<(), Error> {
        self.post("/revoke", &[("token", token)]).await.map(drop)
    }

    /// `timeout` takes the place of the client's own.
    pub async fn get(&self, route: &str, timeout: Option<Duration>) -> Result<Reply, Error> {
        let request = self.http.get(format!("{}{route}", self.url));
        send(if let Some(timeout) = timeout { request.timeout(timeout) } else { request }).await
    }

    /// Adds to `form` who the client is.
    pub async fn post(&self, route: &str, form: &[(&str, &str)]) -> Result<Reply, Error> {
        let assertion = self.gateway.as_deref().map(assertion).transpose()?;
        let client: &[_] = match &assertion {
            Some(assertion) => &[
                ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
                ("client_assertion", &**assertion),
            ],
            None => &[("client_id", &*self.client_id)],
        };
        send(self.http.post(format!("{}{route}", self.url)).form(&[form, client].concat())).await
    }
}

/// RFC 7523 §2.2.
fn assertion(gateway: &Gateway) -> Result<String, Error> {
    let Gateway { url, consumer_key, .. } = gateway;
    let claims = json!({ "iss": consumer_key, "sub": consumer_key, "aud": url, "jti": random_text()?, "exp": unix_time() + 300 });
    let signed =
        [json!({ "alg": "RS256" }), claims].map(|part| BASE64.encode(part.to_string())).join(".");
    Ok(format!("{signed}.{}", BASE64.encode(gateway.sign_sha256(&signed)?)))
}
