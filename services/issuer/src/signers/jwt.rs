//! JSON Web Tokens, and the keys that sign them.
//!
//! A file holds the key in use, then the next, then the last. All are published, so whoever checks
//! tokens knows the next key before it signs anything, and the last until its tokens expire.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, bail};
use aws_lc_rs::{
    encoding::AsDer,
    rsa::{KeyPair, KeySize},
    signature::EcdsaKeyPair,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_config::files;
use pem::Pem;
use serde_json::{Value, json};
use ssh_key::EcdsaCurve::NistP256;

use crate::keys::{self, Algorithm, Key, PublicKey, RsaHash};

pub const ES256: Algorithm = Algorithm::Ecdsa(NistP256);

/// Tokens are put together by hand, since a JWT library would parse the private key for each, and
/// could not use one that is in a PKCS#11 token.
pub(crate) async fn sign(key: &Key, media_type: &str, claims: &Value) -> Result<String> {
    let header =
        json!({ "alg": name_of(key.public.algorithm)?, "typ": media_type, "kid": key.public.id });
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

/// As RFC 7518 §3.1 has it.
pub(crate) fn name_of(algorithm: Algorithm) -> Result<&'static str> {
    match algorithm {
        Algorithm::Rsa => Ok("RS256"),
        ES256 => Ok("ES256"),
        _ => bail!("tokens need RSA private keys of 2048 bits or more, or ECDSA keys on P-256"),
    }
}

pub(crate) fn jwks(keys: &[Arc<PublicKey>]) -> Result<String> {
    let keys = keys.iter().map(|key| jwk(key)).collect::<Result<Vec<_>>>()?;
    Ok(json!({ "keys": keys }).to_string())
}

pub(crate) fn jwk(key: &PublicKey) -> Result<Value> {
    let alg = name_of(key.algorithm)?;
    let Some(rsa) = key.ssh.rsa() else {
        // SEC 1 §2.3.3: a byte that says that the point is whole, and then its two halves.
        let [x, y] = [&key.bytes[1..33], &key.bytes[33..]].map(|half| BASE64.encode(half));
        return Ok(
            json!({ "kty": "EC", "use": "sig", "alg": alg, "kid": key.id, "crv": "P-256", "x": x, "y": y }),
        );
    };
    // RFC 7518 §6.3.1: unlike SSH's numbers, these have no leading zero.
    let [n, e] = [rsa.n().as_bytes(), rsa.e().as_bytes()]
        .map(|number| BASE64.encode(number.strip_prefix(&[0]).unwrap_or(number)));
    Ok(json!({ "kty": "RSA", "use": "sig", "alg": alg, "kid": key.id, "n": n, "e": e }))
}

/// Puts the next key to use and makes a new next one, or makes the file. Names the key now in use.
/// It must hold only keys of the `allowed` kinds. The new key is of the first.
pub fn rotate(path: &Path, allowed: &[Algorithm]) -> Result<String> {
    let old = if path.exists() { blocks(path, allowed)? } else { vec![generate(allowed[0])?] };
    let keys = keys::rotated(old, generate(allowed[0])?);
    let pem = keys.iter().map(|key| gatepass_pkix::to_pem(key.tag(), key.contents()));
    files::write_private(path, pem.collect::<String>())?;
    Ok(Key::read_all(path)?[0].public.id.clone())
}

fn blocks(path: &Path, allowed: &[Algorithm]) -> Result<Vec<Pem>> {
    if !Key::read_all(path)?.iter().all(|key| allowed.contains(&key.public.algorithm)) {
        let or = if allowed.contains(&ES256) { ", or ECDSA keys on P-256" } else { "" };
        bail!("{} must hold RSA private keys of 2048 bits or more{or}", path.display());
    }
    keys::private_blocks(path)
}

fn generate(algorithm: Algorithm) -> Result<Pem> {
    let der = match algorithm {
        ES256 => {
            EcdsaKeyPair::generate(keys::ecdsa_algorithm(NistP256))?.to_pkcs8v1()?.as_ref().to_vec()
        }
        _ => KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref().to_vec(),
    };
    Ok(Pem::new("PRIVATE KEY", der))
}
