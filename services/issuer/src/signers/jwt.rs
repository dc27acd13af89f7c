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
    signature::{KeyPair as _, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256, UnparsedPublicKey},
};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64},
};
use gatepass_config::{Reloading, files};
use gatepass_secrets::token;
use gatepass_tls as tls;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use serde_json::{Value, json};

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
        let jwks = json!({ "keys": keys.iter().map(jwk).collect::<Result<Vec<_>>>()? });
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

    /// The token is put together by hand, since a JWT library would parse and check the private key
    /// for every token.
    pub(crate) fn sign(&self, claims: &Value) -> Result<String> {
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": self.ids[0] });
        let signed = [&header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.in_use.public_modulus_len()];
        self.in_use.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            signed.as_bytes(),
            &mut signature,
        )?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }

    /// Gives the claims of a token that the key in use has signed.
    pub(crate) fn verify(&self, token: &str) -> Result<Value> {
        let (signed, signature) = token.rsplit_once('.').context("a token has no signature")?;
        UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, self.in_use.public_key())
            .verify(signed.as_bytes(), &BASE64.decode(signature)?)
            .context("a token's signature is wrong")?;
        let (_, claims) = signed.split_once('.').context("a token has no claims")?;
        Ok(serde_json::from_slice(&BASE64.decode(claims)?)?)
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
    BASE64.encode(&token::hash(key.public_key())[..12])
}

fn jwk(key: &KeyPair) -> Result<Value> {
    let public = key.public_key();
    let [n, e] = [public.modulus(), public.exponent()]
        .map(|part| BASE64.encode(part.big_endian_without_leading_zero()));
    // RFC 7517 §4.7: unlike the other members, this one is plain base64.
    let x5c = [BASE64_STANDARD.encode(certificate(key)?.der())];
    Ok(
        json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": key_id(key), "n": n, "e": e, "x5c": x5c }),
    )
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
