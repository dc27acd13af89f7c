//! Files of RSA keys that sign JSON Web Tokens.
//!
//! A file holds the key in use, then the next, then the last. All are published, so whoever checks
//! tokens knows the next key before it signs anything, and the last until its tokens expire.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64},
};
use gatepass_config::{Reloading, files};
use gatepass_tls as tls;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use serde_json::{Value, json};

use crate::keys::{self, PublicKey, RsaHash};

pub(crate) type KeyFile = Reloading<KeySet>;

pub struct KeySet {
    in_use: KeyPair,
    /// Each key's `kid`, in the file's order.
    pub(crate) ids: Vec<String>,
    /// The public half of every key in the file, as a JSON Web Key Set.
    pub jwks: String,
}

impl KeySet {
    pub fn read(path: &Path) -> Result<Self> {
        let mut keys = read(path)?;
        let jwks =
            json!({ "keys": keys.iter().map(jwk_with_certificate).collect::<Result<Vec<_>>>()? });
        Ok(Self {
            ids: keys.iter().map(key_id).collect(),
            in_use: keys.swap_remove(0),
            jwks: jwks.to_string(),
        })
    }

    pub(crate) fn watch(path: &Path) -> Result<KeyFile> {
        let path = path.to_owned();
        Reloading::new(vec![path.clone()], move || Self::read(&path))
    }

    pub(crate) fn sign(&self, claims: &Value) -> Result<String> {
        let unsigned = unsigned(&self.ids[0], claims);
        let mut signature = vec![0; self.in_use.public_modulus_len()];
        self.in_use.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            unsigned.as_bytes(),
            &mut signature,
        )?;
        Ok(signed(&unsigned, &signature))
    }
}

/// What a token's signature is on. Tokens are put together by hand, since a JWT library would parse
/// the private key for each, and could not use one that is in a PKCS#11 token.
pub(crate) fn unsigned(kid: &str, claims: &Value) -> String {
    let header = json!({ "alg": "RS256", "typ": "JWT", "kid": kid });
    [&header, claims].map(|part| BASE64.encode(part.to_string())).join(".")
}

pub(crate) fn signed(unsigned: &str, signature: &[u8]) -> String {
    format!("{unsigned}.{}", BASE64.encode(signature))
}

/// Gives the claims of a token that this key has signed.
pub(crate) fn verify(token: &str, key: &PublicKey) -> Result<Value> {
    let (unsigned, signature) = token.rsplit_once('.').context("a token has no signature")?;
    key.verify(unsigned.as_bytes(), &BASE64.decode(signature)?, RsaHash::Sha256)?;
    let (_, claims) = unsigned.split_once('.').context("a token has no claims")?;
    Ok(serde_json::from_slice(&BASE64.decode(claims)?)?)
}

pub(crate) fn jwk(kid: &str, modulus: &[u8], exponent: &[u8]) -> Value {
    let [n, e] = [modulus, exponent].map(|part| BASE64.encode(part));
    json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": kid, "n": n, "e": e })
}

/// Puts the next key to use and makes a new next one, or makes the file. Names the key now in use.
pub fn rotate(path: &Path) -> Result<String> {
    let old = if path.exists() { read(path)? } else { vec![KeyPair::generate(KeySize::Rsa2048)?] };
    let keys = keys::rotated(old, KeyPair::generate(KeySize::Rsa2048)?);
    let pem =
        keys.iter().map(|key| Ok(gatepass_pkix::to_pem("PRIVATE KEY", key.as_der()?.as_ref())));
    files::write_private(path, pem.collect::<Result<String>>()?)?;
    Ok(key_id(&keys[0]))
}

/// Gives at least one key.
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
    PublicKey::id_of(key.public_key().as_ref())
}

fn jwk_with_certificate(key: &KeyPair) -> Result<Value> {
    let public = key.public_key();
    let [n, e] = [public.modulus(), public.exponent()];
    let mut jwk =
        jwk(&key_id(key), n.big_endian_without_leading_zero(), e.big_endian_without_leading_zero());
    // RFC 7517 §4.7: unlike the other members, this one is plain base64.
    jwk["x5c"] = json!([BASE64_STANDARD.encode(certificate(key)?.der())]);
    Ok(jwk)
}

/// A self-signed certificate, for relying parties that read only `x5c`. Every replica makes the same
/// one, since its dates are fixed, its serial is a hash of the key, and PKCS#1 v1.5 is not random.
fn certificate(key: &KeyPair) -> Result<rcgen::Certificate> {
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, format!("Gatepass {}", key_id(key)));
    params.not_before = rcgen::date_time_ymd(2000, 1, 1);
    params.not_after = rcgen::date_time_ymd(2200, 1, 1);
    params.key_usages = vec![rcgen::KeyUsagePurpose::DigitalSignature];
    Ok(params.self_signed(&rcgen::KeyPair::try_from(key.as_der()?.as_ref())?)?)
}

#[cfg(test)]
mod tests {
    use x509_parser::parse_x509_certificate;

    use super::*;

    #[test]
    fn each_key_has_its_own_certificate_and_every_replica_publishes_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        rotate(&path).unwrap();
        let replica = || KeySet::read(&path).unwrap().jwks;
        assert_eq!(replica(), replica());

        let jwks: Value = serde_json::from_str(&replica()).unwrap();
        for (index, key) in read(&path).unwrap().iter().enumerate() {
            let der = BASE64_STANDARD.decode(jwks["keys"][index]["x5c"][0].as_str().unwrap());
            let der = der.unwrap();
            let (_, certificate) = parse_x509_certificate(&der).unwrap();
            assert_eq!(certificate.public_key().subject_public_key.data, key.public_key().as_ref());
            assert!(certificate.validity().is_valid());
            certificate.verify_signature(None).unwrap();
        }
    }
}
