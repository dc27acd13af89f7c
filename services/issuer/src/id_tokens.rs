//! The ID tokens that Gatepass signs, and the keys that sign them.
//!
//! The key file holds the key in use, then the next, then the last. All are published, so a
//! gateway knows the next key before it signs anything, and the last until its tokens expire.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_clock::Clock;
use gatepass_config::{Oauth2, Reloading, files};
use gatepass_model::time::MINUTE;
use gatepass_proto::transactions::Grant;
use gatepass_secrets::token;
use gatepass_tls as tls;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use serde_json::{Value, json};

const LIFE: i64 = 15 * MINUTE;

pub(crate) struct Signer {
    issuer: String,
    /// Never empty.
    keys: Reloading<Vec<KeyPair>>,
}

impl Signer {
    pub fn new(config: &Oauth2) -> Result<Self> {
        let path = config.signing_keys.to_path_buf();
        Ok(Self {
            issuer: config.url.to_string(),
            keys: Reloading::new(vec![path.clone()], move || read(&path))?,
        })
    }

    pub fn jwks(&self) -> String {
        let jwk = |key: &KeyPair| {
            let public = key.public_key();
            let [n, e] = [public.modulus(), public.exponent()]
                .map(|part| BASE64.encode(part.big_endian_without_leading_zero()));
            json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": key_id(key), "n": n, "e": e })
        };
        json!({ "keys": self.keys.get().iter().map(jwk).collect::<Vec<_>>() }).to_string()
    }

    pub fn sign(&self, grant: &Grant, nonce: &str) -> Result<String> {
        let now = Clock::system().now();
        let mut claims = json!({
            "iss": self.issuer,
            "sub": grant.username,
            "aud": grant.consumer_key,
            "iat": now,
            "exp": now + LIFE,
            "auth_time": grant.created_at,
        });
        for (name, value) in [("nonce", nonce), ("acr", &grant.acr)] {
            if !value.is_empty() {
                claims[name] = value.into();
            }
        }
        // By hand, since the JWT library would parse and check the private key for every token.
        let key = &self.keys.get()[0];
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": key_id(key) });
        let signed = [header, claims].map(|part: Value| BASE64.encode(part.to_string())).join(".");
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}

/// Puts the next key to use and makes a new next one, or makes the file. Names the key now in use.
pub fn rotate(path: &Path) -> Result<String> {
    let mut keys =
        if path.exists() { read(path)? } else { vec![KeyPair::generate(KeySize::Rsa2048)?] };
    keys.truncate(2);
    keys.push(KeyPair::generate(KeySize::Rsa2048)?);
    if keys.len() == 3 {
        keys.rotate_left(1);
    }
    let pem =
        keys.iter().map(|key| Ok(gatepass_pkix::to_pem("PRIVATE KEY", key.as_der()?.as_ref())));
    files::write_private(path, pem.collect::<Result<String>>()?)?;
    Ok(key_id(&keys[0]))
}

fn read(path: &Path) -> Result<Vec<KeyPair>> {
    let parse = |der| match der {
        Ok(PrivateKeyDer::Pkcs8(der)) => Ok(KeyPair::from_pkcs8(der.secret_pkcs8_der())?),
        Ok(PrivateKeyDer::Pkcs1(der)) => Ok(KeyPair::from_der(der.secret_pkcs1_der())?),
        _ => Err(anyhow!("it is damaged, or of another kind")),
    };
    let keys: Result<Vec<_>> =
        PrivateKeyDer::pem_slice_iter(tls::read_pem(path)?.as_bytes()).map(parse).collect();
    let keys = keys.with_context(|| {
        format!("{} must hold RSA private keys of 2048 bits or more", path.display())
    })?;
    ensure!(!keys.is_empty(), "{} holds no PEM private key", path.display());
    Ok(keys)
}

fn key_id(key: &KeyPair) -> String {
    BASE64.encode(&token::hash(key.public_key())[..12])
}
