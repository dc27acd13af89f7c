//! JSON Web Tokens, and the RSA keys that sign them.
//!
//! A file holds the key in use, then the next, then the last. All are published, so whoever checks
//! tokens knows the next key before it signs anything, and the last until its tokens expire.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::{
    encoding::AsDer,
    rsa::{KeyPair, KeySize},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_config::files;
use pem::Pem;
use serde_json::{Value, json};

use crate::keys::{self, Algorithm, Key, PublicKey, RsaHash};

/// Tokens are put together by hand, since a JWT library would parse the private key for each, and
/// could not use one that is in a PKCS#11 token.
pub(crate) async fn sign(key: &Key, claims: &Value) -> Result<String> {
    let header = json!({ "alg": "RS256", "typ": "JWT", "kid": key.public.id });
    let unsigned = [&header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
    let signature = key.sign(unsigned.clone().into(), RsaHash::Sha256).await?;
    Ok(format!("{unsigned}.{}", BASE64.encode(signature)))
}

/// Gives the claims of a token that this key has signed.
pub(crate) fn verify(token: &str, key: &PublicKey) -> Result<Value> {
    let (unsigned, signature) = token.rsplit_once('.').context("a token has no signature")?;
    key.verify(unsigned.as_bytes(), &BASE64.decode(signature)?, RsaHash::Sha256)?;
    let (_, claims) = unsigned.split_once('.').context("a token has no claims")?;
    Ok(serde_json::from_slice(&BASE64.decode(claims)?)?)
}

pub(crate) fn jwk(key: &PublicKey) -> Result<Value> {
    let rsa = key.ssh.rsa().context("only an RSA key can sign a token")?;
    // RFC 7518 §6.3.1: unlike SSH's numbers, these have no leading zero.
    let [n, e] = [rsa.n().as_bytes(), rsa.e().as_bytes()]
        .map(|number| BASE64.encode(number.strip_prefix(&[0]).unwrap_or(number)));
    Ok(json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": key.id, "n": n, "e": e }))
}

/// Puts the next key to use and makes a new next one, or makes the file. Names the key now in use.
pub fn rotate(path: &Path) -> Result<String> {
    let old = if path.exists() { rsa_blocks(path)? } else { vec![generate()?] };
    let keys = keys::rotated(old, generate()?);
    let pem = keys.iter().map(|key| gatepass_pkix::to_pem(key.tag(), key.contents()));
    files::write_private(path, pem.collect::<String>())?;
    Ok(Key::read_all(path)?[0].public.id.clone())
}

fn rsa_blocks(path: &Path) -> Result<Vec<Pem>> {
    ensure!(
        Key::read_all(path)?.iter().all(|key| key.public.algorithm == Algorithm::Rsa),
        "{} must hold RSA private keys of 2048 bits or more",
        path.display()
    );
    keys::private_blocks(path)
}

fn generate() -> Result<Pem> {
    Ok(Pem::new("PRIVATE KEY", KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref()))
}
