use std::{fmt, str::FromStr};

use base64::{Engine, alphabet, engine, prelude::BASE64_STANDARD};
use rsa::{Pkcs1v15Sign, PrivateKey, PublicKey};
use sha1::{Digest, Sha1};
use sha2::Sha256;
use url::{Position, Url};

use crate::{Parameters, encode};

/// The text that a request's signature covers (RFC 5849 §3.4.1).
pub struct BaseString(String);

impl BaseString {
    /// The query of `url` is ignored: its parameters belong in `parameters`.
    pub fn new(method: &str, url: &Url, parameters: &Parameters) -> Self {
        // §3.4.1.2 wants the scheme and host in lower case and no default port, as `Url` keeps them.
        let uri = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath]);

        // §3.4.1.3.2: sort by encoded name, then value. Sorting joined pairs would put `a1` before `a`.
        let mut pairs: Vec<_> = parameters
            .iter()
            .filter(|(name, _)| name != b"oauth_signature")
            .map(|(name, value)| (encode(name), encode(value)))
            .collect();
        pairs.sort_unstable();
        let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();

        let parts = [method.to_ascii_uppercase(), uri, pairs.join("&")];
        Self(parts.map(encode).join("&"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The value of `oauth_signature`.
    pub fn sign(&self, method: SignatureMethod, key: &PrivateKey) -> Result<String, rsa::Error> {
        let (scheme, digest) = self.digest(method);
        Ok(BASE64_STANDARD.encode(key.sign(scheme, &digest)?))
    }

    /// Whether `signature`, a value of `oauth_signature`, was made by `key`'s owner.
    pub fn is_signed_by(&self, method: SignatureMethod, key: &PublicKey, signature: &[u8]) -> bool {
        let (scheme, digest) = self.digest(method);
        decode_base64(signature).is_some_and(|raw| key.verify(scheme, &digest, &raw).is_ok())
    }

    fn digest(&self, method: SignatureMethod) -> (Pkcs1v15Sign, Vec<u8>) {
        match method {
            SignatureMethod::RsaSha1 => {
                (Pkcs1v15Sign::new::<Sha1>(), Sha1::digest(&self.0).to_vec())
            }
            SignatureMethod::RsaSha256 => {
                (Pkcs1v15Sign::new::<Sha256>(), Sha256::digest(&self.0).to_vec())
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SignatureMethod {
    /// The protocol's own method, and the only one that OA4MP accepts.
    RsaSha1,
    #[default]
    RsaSha256,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("oauth_signature_method must be RSA-SHA256 or RSA-SHA1")]
pub struct UnknownMethod;

impl FromStr for SignatureMethod {
    type Err = UnknownMethod;

    fn from_str(name: &str) -> Result<Self, UnknownMethod> {
        match name {
            "RSA-SHA1" => Ok(Self::RsaSha1),
            "RSA-SHA256" => Ok(Self::RsaSha256),
            _ => Err(UnknownMethod),
        }
    }
}

impl fmt::Display for SignatureMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::RsaSha1 => "RSA-SHA1",
            Self::RsaSha256 => "RSA-SHA256",
        })
    }
}

/// Checks `oauth_body_hash`. Libraries that sign with SHA-256 disagree on which hash it uses.
pub fn body_hash_matches(claimed: &[u8], body: &[u8]) -> bool {
    decode_base64(claimed)
        .is_some_and(|hash| hash == Sha1::digest(body)[..] || hash == Sha256::digest(body)[..])
}

/// Undoes two habits: a `+` left bare in a query, which arrives as a space, and MIME line breaks.
fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    const ENGINE: engine::GeneralPurpose = engine::GeneralPurpose::new(
        &alphabet::STANDARD,
        engine::GeneralPurposeConfig::new()
            .with_decode_padding_mode(engine::DecodePaddingMode::Indifferent),
    );
    let clean: Vec<u8> = text
        .iter()
        .filter(|byte| !matches!(byte, b'\r' | b'\n'))
        .map(|&byte| if byte == b' ' { b'+' } else { byte })
        .collect();
    ENGINE.decode(clean).ok()
}
