use aws_lc_rs::signature::{self, ParsedPublicKey};
use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use gatepass_pkix::{KeyError, holds_private_key};
use gatepass_secrets::token;
use ssh_key::{EcdsaCurve, PublicKey, public::KeyData};

const MAX_BYTES: usize = 16 * 1024;
/// OpenSSH takes nothing longer.
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=16384;

/// A gateway's SSH public key, of a kind and size that may be certified.
#[derive(Debug)]
pub struct UserKey(pub(super) KeyData, Vec<u8>);

/// No variant quotes its input, which may be a private key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UserKeyError {
    #[error("{}", KeyError::Private)]
    Private,
    #[error("public_key must be one OpenSSH public key line, such as `ssh-ed25519 AAAA…`")]
    Unreadable,
    #[error("public_key holds several keys; give only one")]
    Several,
    #[error("the key must be Ed25519, ECDSA or RSA, and not a certificate")]
    WrongKind,
    #[error("the RSA key has {0} bits, and 2048 to 16384 are allowed")]
    WrongSize(u32),
}

impl UserKey {
    /// Finds the key in a line that may have options, a comment or line breaks.
    pub fn find(text: &str) -> Result<Self, UserKeyError> {
        if holds_private_key(text.as_bytes()) {
            return Err(UserKeyError::Private);
        }
        if text.contains("-cert-v01@openssh.com") {
            return Err(UserKeyError::WrongKind);
        }
        let words: Vec<_> =
            text.split_whitespace().take(200).filter(|_| text.len() <= MAX_BYTES).collect();
        // Every key's base64 begins with the length of its algorithm's name.
        let starts = (0..words.len()).filter(|&index| words[index].starts_with("AAAA"));
        let mut keys = starts.take(8).filter_map(|start| Self::join(&words[start..]));
        let key = keys.next().ok_or(UserKeyError::Unreadable)?;
        if keys.any(|other| other.1 != key.1) {
            return Err(UserKeyError::Several);
        }
        key.check().map(|()| key)
    }

    /// Adds one word after another until they make a key.
    fn join(words: &[&str]) -> Option<Self> {
        let mut base64 = String::new();
        words.iter().find_map(|word| {
            base64.push_str(word.trim_end_matches('='));
            let blob = BASE64_STANDARD_NO_PAD.decode(&base64).ok()?;
            Some(Self(PublicKey::from_bytes(&blob).ok()?.into(), blob))
        })
    }

    fn check(&self) -> Result<(), UserKeyError> {
        match &self.0 {
            KeyData::Ed25519(_) => Ok(()),
            KeyData::Ecdsa(key) => {
                let curve = match key.curve() {
                    EcdsaCurve::NistP256 => &signature::ECDSA_P256_SHA256_ASN1,
                    EcdsaCurve::NistP384 => &signature::ECDSA_P384_SHA384_ASN1,
                    EcdsaCurve::NistP521 => &signature::ECDSA_P521_SHA512_ASN1,
                };
                ParsedPublicKey::new(curve, key.as_sec1_bytes())
                    .map(drop)
                    .map_err(|_| UserKeyError::Unreadable)
            }
            KeyData::Rsa(key) => {
                // The library counts whole bytes.
                let top = key.n().as_bytes().iter().find(|&&byte| byte != 0);
                let bits =
                    key.key_size().saturating_sub(top.map_or(0, |byte| byte.leading_zeros()));
                if RSA_BITS.contains(&bits) { Ok(()) } else { Err(UserKeyError::WrongSize(bits)) }
            }
            _ => Err(UserKeyError::WrongKind),
        }
    }

    /// As `ssh-keygen -l` and sshd's log print it.
    pub fn fingerprint(&self) -> String {
        format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(token::hash(&self.1)))
    }
}
