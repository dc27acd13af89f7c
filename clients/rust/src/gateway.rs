//! What both protocols need: the gateway's identity, and an HTTPS client.

use std::{path::PathBuf, time::Duration};

use aws_lc_rs::{encoding::AsDer, rand, rsa::KeyPair, signature::RSA_PKCS1_SHA256};
use gatepass_oauth1::SignatureMethod;
use reqwest::Certificate;
use url::Url;

use crate::Error;

#[derive(Clone, Debug)]
pub struct Options {
    /// Roots for the service's HTTPS, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// For each request.
    pub timeout: Duration,
    /// For OAuth 1.0a. OA4MP itself takes only RSA-SHA1.
    pub signature_method: SignatureMethod,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ca_file: None,
            timeout: Duration::from_mins(1),
            signature_method: SignatureMethod::default(),
        }
    }
}

pub(crate) struct Gateway {
    /// With no final slash.
    pub url: String,
    pub consumer_key: String,
    pub http: reqwest::Client,
    key: KeyPair,
}

impl Gateway {
    pub fn new(
        url: &str,
        consumer_key: &str,
        private_key: &[u8],
        options: &Options,
    ) -> Result<Self, Error> {
        let url = Url::parse(url.trim()).ok().filter(|url| {
            url.scheme() == "https" && url.query().is_none() && url.fragment().is_none()
        });
        let url = url.ok_or_else(|| {
            Error::Config("the service's URL must be https, with no query".to_owned())
        })?;
        let mut http = reqwest::Client::builder().timeout(options.timeout);
        if let Some(path) = &options.ca_file {
            let unusable = |why: &dyn std::fmt::Display| {
                Error::Config(format!("cannot use {}: {why}", path.display()))
            };
            let content = std::fs::read(path).map_err(|error| unusable(&error))?;
            let roots = Certificate::from_pem_bundle(clean(&content).as_bytes())
                .ok()
                .filter(|roots| !roots.is_empty());
            http =
                http.tls_certs_only(roots.ok_or_else(|| unusable(&"it holds no PEM certificate"))?);
        }
        Ok(Self {
            url: url.as_str().trim_end_matches('/').to_owned(),
            consumer_key: consumer_key.trim().to_owned(),
            http: crate::http::client(http)?,
            key: read_key(private_key)?,
        })
    }

    pub fn sign_sha256(&self, message: &str) -> Result<Vec<u8>, Error> {
        let mut signature = vec![0; self.key.public_modulus_len()];
        self.key.sign(
            &RSA_PKCS1_SHA256,
            &rand::SystemRandom::new(),
            message.as_bytes(),
            &mut signature,
        )?;
        Ok(signature)
    }

    /// For SHA-1, with which aws-lc-rs will not sign.
    pub fn legacy_key(&self) -> Result<rsa::PrivateKey, Error> {
        rsa::pkcs8::DecodePrivateKey::from_pkcs8_der(self.key.as_der()?.as_ref())
            .map_err(|_| Error::Crypto)
    }
}

pub(crate) fn random_text() -> Result<String, Error> {
    let mut bytes = [0; 32];
    rand::fill(&mut bytes)?;
    Ok(hex::encode(bytes))
}

/// PKCS#1 or PKCS#8, as PEM or DER.
fn read_key(content: &[u8]) -> Result<KeyPair, Error> {
    let blocks = pem::parse_many(clean(content)).unwrap_or_default();
    let mut candidates = blocks.iter().map(pem::Pem::contents).chain([content]);
    let key = candidates
        .find_map(|der| KeyPair::from_pkcs8(der).or_else(|_| KeyPair::from_der(der)).ok());
    key.ok_or_else(|| {
        Error::Config(
            "the gateway's key must be an unencrypted RSA private key of 2048 bits or more"
                .to_owned(),
        )
    })
}

pub(crate) fn clean(content: &[u8]) -> String {
    gatepass_pkix::decode_text(content).lines().flat_map(|line| [line.trim(), "\n"]).collect()
}
