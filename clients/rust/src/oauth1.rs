use std::{
    fmt,
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_oauth1::{BaseString, Parameters, SignatureMethod, encode};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{
    Credential, Error, Options, UserKey,
    gateway::{Gateway, random_text},
    http::send,
};

/// The paper's two calls, over OAuth 1.0a.
pub struct Client {
    gateway: Gateway,
    method: SignatureMethod,
}

/// The state between the two calls. It holds a private key, so store it as a secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct PendingRequest {
    /// Where to send the user's browser.
    pub url: String,
    pub token: String,
    pub key: UserKey,
}

impl Client {
    /// `url` is the service's, such as `https://portal.example.org/oauth`. `private_key` is the
    /// content of the gateway's key file.
    #[expect(clippy::needless_pass_by_value, reason = "callers build it in place")]
    pub fn new(
        url: &str,
        consumer_key: &str,
        private_key: &[u8],
        options: Options,
    ) -> Result<Self, Error> {
        Ok(Self {
            gateway: Gateway::new(url, consumer_key, private_key, &options)?,
            method: options.signature_method,
        })
    }

    /// Makes a key and asks for its certificate. With no `lifetime`, the service chooses.
    pub async fn request_certificate(
        &self,
        callback: &str,
        lifetime: Option<Duration>,
    ) -> Result<PendingRequest, Error> {
        self.request_certificate_for(UserKey::generate().await?, callback, lifetime).await
    }

    /// The same, for a key that was made ahead of time.
    pub async fn request_certificate_for(
        &self,
        key: UserKey,
        callback: &str,
        lifetime: Option<Duration>,
    ) -> Result<PendingRequest, Error> {
        let lifetime = seconds(lifetime);
        let asked =
            [("oauth_callback", callback), ("certreq", &key.request), ("certlifetime", &lifetime)];
        let token = token_in(&self.call("/initiate", &asked).await?)?;
        Ok(PendingRequest {
            url: format!("{}/authorize?oauth_token={}", self.gateway.url, encode(&token)),
            token,
            key,
        })
    }

    /// Collects the certificate, given the callback's `oauth_token` and `oauth_verifier`.
    pub async fn get_certificate(
        &self,
        pending: &PendingRequest,
        token: &str,
        verifier: &str,
    ) -> Result<Credential, Error> {
        if token != pending.token {
            return Err(Error::CallbackMismatch);
        }
        let access_token = token_in(
            &self.call("/token", &[("oauth_token", token), ("oauth_verifier", verifier)]).await?,
        )?;
        let body = self.call("/getcert", &[("oauth_token", &access_token)]).await?;
        let parts = body.strip_prefix("username=").and_then(|rest| rest.split_once('\n'));
        let (username, chain) =
            parts.ok_or_else(|| Error::Protocol("it names no user".to_owned()))?;
        Credential::new(username.trim_end(), chain, pending.key.clone())
    }

    /// A GET with everything in the query, which OA4MP takes too.
    async fn call(&self, route: &str, own: &[(&str, &str)]) -> Result<String, Error> {
        let mut url = Url::parse(&format!("{}{route}", self.gateway.url))
            .map_err(|error| Error::Config(error.to_string()))?;
        let mut parameters: Parameters = own.iter().copied().collect();
        parameters.push("oauth_consumer_key", &self.gateway.consumer_key);
        parameters.push("oauth_signature_method", self.method.to_string());
        parameters.push("oauth_timestamp", unix_time().to_string());
        parameters.push("oauth_nonce", random_text()?);
        parameters.push("oauth_version", "1.0");
        let base = BaseString::new("GET", &url, &parameters);
        let signature = match self.method {
            SignatureMethod::RsaSha256 => {
                BASE64_STANDARD.encode(self.gateway.sign_sha256(base.as_str())?)
            }
            SignatureMethod::RsaSha1 => {
                base.sign(self.method, &self.gateway.legacy_key()?).map_err(|_| Error::Crypto)?
            }
        };
        parameters.push("oauth_signature", signature);
        url.set_query(Some(&parameters.to_form()));
        Ok(send(self.gateway.http.get(url)).await?.body)
    }
}

impl fmt::Debug for PendingRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingRequest").finish_non_exhaustive()
    }
}

fn token_in(body: &str) -> Result<String, Error> {
    let token =
        Parameters::from_form(body.trim().as_bytes()).text("oauth_token").map(str::to_owned);
    token.ok_or_else(|| Error::Protocol("it holds no oauth_token".to_owned()))
}

/// 0 asks for the service's default, so less than a second must not round down to it.
pub(crate) fn seconds(lifetime: Option<Duration>) -> String {
    lifetime.map_or(0, |lifetime| lifetime.as_secs().max(1)).to_string()
}

pub(crate) fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
