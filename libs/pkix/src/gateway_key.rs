//! The key with which a gateway proves who it is.

use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};

use crate::{KeyError, RsaKey, pasted};

/// OAuth 1.0a has only RSA signatures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GatewayKey {
    Rsa(RsaKey),
    /// With its DER `SubjectPublicKeyInfo`.
    OnCurve(Curve, Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    Ed25519,
    P256,
    P384,
}

impl GatewayKey {
    /// Finds the key in whatever was pasted or saved: PEM of a key or a certificate, an OpenSSH line,
    /// bare base64 or DER.
    pub fn find(input: &[u8]) -> Result<Self, KeyError> {
        pasted::find_key(input)
    }

    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        match (Curve::split(der), RsaKey::from_der(der)) {
            (Some((curve, point)), _) => Self::on_curve(curve, point),
            (None, Err(KeyError::NotRsa)) => Err(KeyError::OtherKind),
            (None, key) => key.map(Self::Rsa),
        }
    }

    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, KeyError> {
        RsaKey::from_parts(modulus, exponent).map(Self::Rsa)
    }

    /// A point that is not on its curve passes here, and then verifies nothing.
    pub fn on_curve(curve: Curve, point: &[u8]) -> Result<Self, KeyError> {
        let (header, length) = curve.layout();
        let is_whole = point.len() == length && (curve == Curve::Ed25519 || point[0] == 4);
        is_whole.then(|| Self::OnCurve(curve, [header, point].concat())).ok_or(KeyError::Unreadable)
    }

    /// The canonical DER `SubjectPublicKeyInfo`.
    pub fn der(&self) -> &[u8] {
        match self {
            Self::Rsa(key) => key.der(),
            Self::OnCurve(_, der) => der,
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Rsa(_) => "RSA",
            Self::OnCurve(Curve::Ed25519, _) => "Ed25519",
            Self::OnCurve(Curve::P256 | Curve::P384, _) => "ECDSA",
        }
    }

    pub fn bits(&self) -> u32 {
        match self {
            Self::Rsa(key) => key.bits(),
            Self::OnCurve(Curve::Ed25519 | Curve::P256, _) => 256,
            Self::OnCurve(Curve::P384, _) => 384,
        }
    }

    pub fn fingerprint(&self) -> String {
        fingerprint(self.der())
    }
}

impl Curve {
    /// Takes a `SubjectPublicKeyInfo` apart, if it is of one of these.
    pub fn split(der: &[u8]) -> Option<(Self, &[u8])> {
        let all = [Self::Ed25519, Self::P256, Self::P384];
        all.into_iter().find_map(|curve| Some((curve, der.strip_prefix(curve.layout().0)?)))
    }

    /// DER has one spelling, so all of a curve's keys begin alike (RFC 8410 and RFC 5480). Then comes a
    /// point of this length.
    pub(crate) fn layout(self) -> (&'static [u8], usize) {
        match self {
            Self::Ed25519 => (b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00", 32),
            Self::P256 => (b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00", 65),
            Self::P384 => (b"\x30\x76\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x05\x2b\x81\x04\x00\x22\x03\x62\x00", 97),
        }
    }
}

/// What `openssl pkey -pubin -outform DER | openssl sha256 -binary | base64` prints.
pub(crate) fn fingerprint(der: &[u8]) -> String {
    format!("SHA256:{}", BASE64_STANDARD.encode(Sha256::digest(der)))
}
