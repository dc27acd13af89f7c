//! A provider's published keys (RFC 7517), and the signatures that they verify (RFC 7515).

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use aws_lc_rs::signature::{
    self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    claims::{Claims, identifier},
    id_token::IdTokenRefused,
};

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

enum KeyType {
    Rsa(&'static RsaParameters),
    Ecdsa { curve: &'static str, width: usize, verifier: &'static dyn VerificationAlgorithm },
    Ed25519,
}

/// These are public-key algorithms only, since anyone who knew the client secret could make an HMAC.
static ALGORITHMS: [(&str, KeyType); 11] = [
    ("RS256", KeyType::Rsa(&signature::RSA_PKCS1_2048_8192_SHA256)),
    ("RS384", KeyType::Rsa(&signature::RSA_PKCS1_2048_8192_SHA384)),
    ("RS512", KeyType::Rsa(&signature::RSA_PKCS1_2048_8192_SHA512)),
    ("PS256", KeyType::Rsa(&signature::RSA_PSS_2048_8192_SHA256)),
    ("PS384", KeyType::Rsa(&signature::RSA_PSS_2048_8192_SHA384)),
    ("PS512", KeyType::Rsa(&signature::RSA_PSS_2048_8192_SHA512)),
    (
        "ES256",
        KeyType::Ecdsa { curve: "P-256", width: 32, verifier: &signature::ECDSA_P256_SHA256_FIXED },
    ),
    (
        "ES384",
        KeyType::Ecdsa { curve: "P-384", width: 48, verifier: &signature::ECDSA_P384_SHA384_FIXED },
    ),
    (
        "ES512",
        KeyType::Ecdsa { curve: "P-521", width: 66, verifier: &signature::ECDSA_P521_SHA512_FIXED },
    ),
    ("EdDSA", KeyType::Ed25519),
    ("Ed25519", KeyType::Ed25519),
];

/// The usable keys of a provider. There is at least one.
pub(super) struct KeySet(Vec<Key>);

struct Key {
    id: Option<String>,
    /// The key as parsed for each algorithm that it may be used with.
    verifiers: Vec<(&'static str, ParsedPublicKey)>,
}

impl KeySet {
    /// A key that cannot be used is left out, so that it does not spoil the others.
    pub fn parse(jwks: &Value) -> Result<Self> {
        let keys: Vec<_> =
            jwks["keys"].as_array().into_iter().flatten().filter_map(Key::parse).collect();
        ensure!(
            !keys.is_empty(),
            "it publishes no usable key: one for signing that is RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519"
        );
        Ok(Self(keys))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Gives the claims of a JWT that one of these keys has signed.
    pub fn verify(&self, jwt: &str) -> Result<Claims, IdTokenRefused> {
        let (signed, signature) = jwt.rsplit_once('.').ok_or(IdTokenRefused::Malformed)?;
        let (header, payload) = signed.split_once('.').ok_or(IdTokenRefused::Malformed)?;
        let header: Value = decode_json(header)?;
        // RFC 7515 §4.1.11: a critical extension must be understood, and we understand none.
        if header.get("crit").is_some() {
            return Err(IdTokenRefused::Malformed);
        }
        let (algorithm, _) = ALGORITHMS
            .iter()
            .find(|(name, _)| header["alg"] == *name)
            .ok_or(IdTokenRefused::Algorithm)?;
        let signature = decode(signature).ok_or(IdTokenRefused::Malformed)?;
        let id = identifier(&header["kid"]);
        let candidates = self.0.iter().filter(|key| id.is_none() || key.id == id);
        let verified = candidates.flat_map(|key| &key.verifiers).any(|(name, key)| {
            name == algorithm && key.verify_sig(signed.as_bytes(), &signature).is_ok()
        });
        if verified { decode_json(payload) } else { Err(IdTokenRefused::Signature) }
    }
}

impl Key {
    fn parse(jwk: &Value) -> Option<Self> {
        let verifiers: Vec<_> = ALGORITHMS
            .iter()
            .filter(|(name, _)| {
                jwk["use"] != "enc" && (jwk["alg"].is_null() || jwk["alg"] == *name)
            })
            .filter_map(|(name, kind)| Some((*name, kind.parse(jwk)?)))
            .collect();
        (!verifiers.is_empty()).then(|| Self { id: identifier(&jwk["kid"]), verifiers })
    }
}

impl KeyType {
    /// Gives nothing unless `jwk` is a sound key of this kind.
    fn parse(&self, jwk: &Value) -> Option<ParsedPublicKey> {
        match *self {
            Self::Rsa(parameters) if jwk["kty"] == "RSA" => {
                let (n, e) = (integer(&jwk["n"])?, integer(&jwk["e"])?);
                let bits = n.len() * 8 - n.first()?.leading_zeros() as usize;
                let key = RsaPublicKeyComponents { n, e }.to_parsed_public_key(parameters);
                key.ok().filter(|_| RSA_BITS.contains(&bits))
            }
            Self::Ecdsa { curve, width, verifier } if jwk["crv"] == curve => {
                // SEC 1 §2.3.3: an uncompressed point is 4 and then both coordinates at full width.
                let mut point = vec![4];
                for coordinate in [integer(&jwk["x"])?, integer(&jwk["y"])?] {
                    point.extend(std::iter::repeat_n(0, width.checked_sub(coordinate.len())?));
                    point.extend(coordinate);
                }
                ParsedPublicKey::new(verifier, point).ok()
            }
            Self::Ed25519 if jwk["crv"] == "Ed25519" => {
                ParsedPublicKey::new(&signature::ED25519, decode(jwk["x"].as_str()?)?).ok()
            }
            _ => None,
        }
    }
}

/// Drops leading zeros. Java's `BigInteger` writes one for the sign, and OA4MP servers publish it.
fn integer(member: &Value) -> Option<Vec<u8>> {
    Some(decode(member.as_str()?)?.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// JOSE asks for the URL-safe alphabet with no padding, but providers also write plain base64.
fn decode(text: &str) -> Option<Vec<u8>> {
    let url_safe = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok()
}

fn decode_json<T: DeserializeOwned>(part: &str) -> Result<T, IdTokenRefused> {
    decode(part)
        .and_then(|json| serde_json::from_slice(&json).ok())
        .ok_or(IdTokenRefused::Malformed)
}

#[cfg(test)]
mod tests;
