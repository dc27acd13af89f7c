//! The five requests of a flow, each timed apart from its signing.

use anyhow::{Context, Result};
use aws_lc_rs::{rand::SystemRandom, rsa::KeyPair, signature::RSA_PKCS1_SHA256};
use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_oauth1::{BaseString, Parameters};
use gatepass_secrets::token;
use gatepass_server::Clock;
use reqwest::Url;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::{
    Arguments, Subject,
    http::{self, redirected, text},
    measure::Laps,
};

pub const CALLBACK: &str = "https://gateway.example/back";

pub struct Gateway {
    pub subject: Subject,
    pub url: Url,
    pub http: reqwest::Client,
    consumer_key: String,
    key: KeyPair,
    user: (String, String),
}

/// The hidden fields of a sign-in page.
pub struct Form {
    token: String,
    page_secret: String,
}

impl Gateway {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        Ok(Self {
            subject: Subject::new(arguments)?,
            url: format!("https://localhost:{}/oauth/", arguments.port).parse()?,
            http: http::client(&arguments.edge_ca)?,
            consumer_key: arguments.consumer_key.clone(),
            key: KeyPair::from_pkcs8(
                PrivateKeyDer::from_pem_file(&arguments.key_file)?.secret_der(),
            )?,
            user: (arguments.username.clone(), arguments.password.clone()),
        })
    }

    /// The first three requests. Gives the callback's query.
    pub async fn approve(&self, laps: &Laps) -> Result<String> {
        self.sign_in(laps, self.load_page(laps, self.initiate(laps).await?).await?).await
    }

    pub async fn initiate(&self, laps: &Laps) -> Result<String> {
        let certreq = BASE64_STANDARD.encode(self.subject.request.der());
        token_in(
            &self
                .signed(
                    laps,
                    "initiate",
                    Parameters::from_iter([("oauth_callback", CALLBACK), ("certreq", &certreq)]),
                )
                .await?,
        )
    }

    pub async fn load_page(&self, laps: &Laps, token: String) -> Result<Form> {
        let page = laps
            .time(
                "page",
                text(self.http.get(self.url.join(&format!("authorize?oauth_token={token}"))?)),
            )
            .await?;
        let secret = page
            .split_once("name=\"page_secret\" value=\"")
            .and_then(|(_, rest)| rest.split_once('"'));
        Ok(Form { token, page_secret: secret.context("the page has no form")?.0.to_owned() })
    }

    pub async fn sign_in(&self, laps: &Laps, Form { token, page_secret }: Form) -> Result<String> {
        let form = [
            ("oauth_token", &token),
            ("page_secret", &page_secret),
            ("username", &self.user.0),
            ("password", &self.user.1),
        ];
        laps.time("sign_in", redirected(self.http.post(self.url.join("authorize")?).form(&form)))
            .await
    }

    /// The last two requests.
    pub async fn collect(&self, laps: &Laps, callback: &str) -> Result<()> {
        let access_token = token_in(
            &self.signed(laps, "token", Parameters::from_form(callback.as_bytes())).await?,
        )?;
        let reply = self
            .signed(laps, "getcert", Parameters::from_iter([("oauth_token", access_token)]))
            .await?;
        let chain = reply
            .strip_prefix(&format!("username={}\n", self.user.0))
            .context("it names another user")?;
        self.subject.check(&CertificateDer::from_pem_slice(chain.as_bytes())?)
    }

    async fn signed(
        &self,
        laps: &Laps,
        endpoint: &'static str,
        mut parameters: Parameters,
    ) -> Result<String> {
        let mut url = self.url.join(endpoint)?;
        parameters.push("oauth_consumer_key", &self.consumer_key);
        parameters.push("oauth_signature_method", "RSA-SHA256");
        parameters.push("oauth_timestamp", Clock::system().now().to_string());
        parameters.push("oauth_nonce", token::id());
        let (base, mut signature) =
            (BaseString::new("GET", &url, &parameters), vec![0; self.key.public_modulus_len()]);
        self.key.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            base.as_str().as_bytes(),
            &mut signature,
        )?;
        parameters.push("oauth_signature", BASE64_STANDARD.encode(signature));
        url.set_query(Some(&parameters.to_form()));
        laps.time(endpoint, text(self.http.get(url))).await
    }
}

pub fn token_in(form: &str) -> Result<String> {
    Ok(Parameters::from_form(form.as_bytes()).text("oauth_token").context("no token")?.to_owned())
}
