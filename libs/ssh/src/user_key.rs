//! The checks on a public key that is to be certified.

use aws_lc_rs::signature::{self, ParsedPublicKey};
use gatepass_pkix::{KeyError, holds_private_key};
use ssh_key::{
    EcdsaCurve,
    encoding::Encode,
    public::{KeyData, RsaPublicKey},
};

use super::public_key;

const MAX_BYTES: usize = 16_384;
/// OpenSSH takes nothing longer.
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=16384;

/// An SSH public key, of a kind and size that may be certified.
#[derive(Debug)]
pub struct UserKey {
    data: KeyData,
    /// The key as SSH sends it, whatever form it came in.
    blob: Vec<u8>,
}

/// No variant quotes its input, which may be a private key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UserKeyError {
    #[error("{}", KeyError::Private)]
    Private,
    #[error(
        "public_key must be one OpenSSH public key line, such as `ssh-ed25519 AAAA…`, or a public key in PEM or RFC 4716 form"
    )]
    Unreadable,
    #[error("public_key holds several keys; give only one")]
    Several,
    #[error("the key must be Ed25519, ECDSA on a NIST curve, RSA or FIDO, and not a certificate")]
    WrongKind,
    #[error("the RSA key has {0} bits, and 2048 to 16384 are allowed")]
    WrongSize(u32),
}

impl UserKey {
    /// Finds the key in text that may also have options, a comment or line breaks.
    pub fn find(text: &str) -> Result<Self, UserKeyError> {
        // PowerShell saves a key as UTF-16, which leaves these when it is read as UTF-8.
        let text = &text.replace(['\0', '\u{fffd}', '\u{feff}'], "");
        if holds_private_key(text.as_bytes()) {
            return Err(UserKeyError::Private);
        }
        if text.contains("-cert-v01@openssh.com") || text.contains("BEGIN CERTIFICATE") {
            return Err(UserKeyError::WrongKind);
        }
        if text.len() > MAX_BYTES {
            return Err(UserKeyError::Unreadable);
        }
        let mut found = public_key::find_all(text);
        found.dedup();
        let data = match &found[..] {
            [] => return Err(UserKeyError::Unreadable),
            [only] => only.clone()?,
            _ => return Err(UserKeyError::Several),
        };
        check(&data)?;
        Ok(Self { blob: data.encode_vec().map_err(|_| UserKeyError::Unreadable)?, data })
    }

    pub fn data(&self) -> &KeyData {
        &self.data
    }

    /// Whether it says that it is in a FIDO device. Nothing attests to that.
    pub fn is_security_key(&self) -> bool {
        self.data().algorithm().as_str().starts_with("sk-")
    }

    /// The fingerprint as `ssh-keygen -l` and sshd's log print it.
    pub fn fingerprint(&self) -> String {
        super::fingerprint(&self.blob)
    }
}

fn check(key: &KeyData) -> Result<(), UserKeyError> {
    match key {
        KeyData::Ed25519(_) | KeyData::SkEd25519(_) => Ok(()),
        KeyData::Ecdsa(key) => check_point(key.curve(), key.as_sec1_bytes()),
        KeyData::SkEcdsaSha2NistP256(key) => {
            check_point(EcdsaCurve::NistP256, key.ec_point().as_bytes())
        }
        KeyData::Rsa(key) => check_rsa(key),
        _ => Err(UserKeyError::WrongKind),
    }
}

/// The point must be on its curve. OpenSSH also needs it uncompressed, which a leading 4 marks.
fn check_point(curve: EcdsaCurve, point: &[u8]) -> Result<(), UserKeyError> {
    let algorithm = match curve {
        EcdsaCurve::NistP256 => &signature::ECDSA_P256_SHA256_ASN1,
        EcdsaCurve::NistP384 => &signature::ECDSA_P384_SHA384_ASN1,
        EcdsaCurve::NistP521 => &signature::ECDSA_P521_SHA512_ASN1,
    };
    let sound = point.starts_with(&[4]) && ParsedPublicKey::new(algorithm, point).is_ok();
    if sound { Ok(()) } else { Err(UserKeyError::Unreadable) }
}

fn check_rsa(key: &RsaPublicKey) -> Result<(), UserKeyError> {
    // The library counts whole bytes.
    let bits = key.key_size() - key.n().as_bytes().first().map_or(0, |top| top.leading_zeros());
    if !RSA_BITS.contains(&bits) {
        return Err(UserKeyError::WrongSize(bits));
    }
    // With an exponent of 1, anyone could sign.
    if key.e().as_bytes() == [1] { Err(UserKeyError::Unreadable) } else { Ok(()) }
}
