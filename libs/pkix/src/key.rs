use rsa::{BoxedUint, PublicKey, pkcs8::EncodePublicKey, traits::PublicKeyParts};
use x509_parser::{
    oid_registry::OID_PKCS1_RSAENCRYPTION,
    prelude::{FromDer, SubjectPublicKeyInfo},
    public_key::RSAPublicKey,
};

use crate::{GatewayKey, gateway_key, pasted};

const MIN_BITS: usize = 2048;
const MAX_BITS: usize = PublicKey::MAX_SIZE;

/// An RSA public key of a size that Gatepass accepts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RsaKey {
    key: PublicKey,
    der: Vec<u8>,
}

/// No variant quotes its input, which may be a private key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("no key was given")]
    Empty,
    #[error(
        "this is a private key, which must never leave the gateway. It was not stored. \
         Treat it as exposed: make a new key pair and send only the public key"
    )]
    Private,
    #[error("the key is not an RSA key")]
    NotRsa,
    #[error(
        "the key must be RSA, Ed25519, or ECDSA on P-256 or P-384 with a named curve and an uncompressed point"
    )]
    OtherKind,
    #[error("the RSA key has {0} bits, and at least {MIN_BITS} are needed")]
    TooShort(usize),
    #[error("the RSA key has {0} bits, and at most {MAX_BITS} are allowed")]
    TooLong(usize),
    #[error("the RSA key's modulus or exponent is not valid")]
    Invalid,
    #[error("there are several different keys here; give only one")]
    Several,
    #[error("this is too long for a public key: the limit is {} KiB", pasted::MAX_BYTES / 1024)]
    Oversized,
    #[error(
        "no complete public key was found; give all of it, from the BEGIN line to the END line"
    )]
    Unreadable,
}

impl RsaKey {
    /// As [`GatewayKey::find`], where only RSA will do.
    pub fn find(input: &[u8]) -> Result<Self, KeyError> {
        match GatewayKey::find(input) {
            Ok(GatewayKey::Rsa(key)) => Ok(key),
            Ok(GatewayKey::OnCurve(..)) | Err(KeyError::OtherKind) => Err(KeyError::NotRsa),
            Err(error) => Err(error),
        }
    }

    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        let (_, spki) = SubjectPublicKeyInfo::from_der(der).map_err(|_| KeyError::Unreadable)?;
        if spki.algorithm.algorithm != OID_PKCS1_RSAENCRYPTION {
            return Err(KeyError::NotRsa);
        }
        Self::from_pkcs1(&spki.subject_public_key.data)
    }

    pub(crate) fn from_pkcs1(der: &[u8]) -> Result<Self, KeyError> {
        let (_, key) = RSAPublicKey::from_der(der).map_err(|_| KeyError::Unreadable)?;
        Self::from_parts(key.modulus, key.exponent)
    }

    pub(crate) fn from_parts(modulus: &[u8], exponent: &[u8]) -> Result<Self, KeyError> {
        let modulus = integer(modulus);
        match modulus.bit_width() as usize {
            bits @ ..MIN_BITS => return Err(KeyError::TooShort(bits)),
            bits if bits > MAX_BITS => return Err(KeyError::TooLong(bits)),
            _ => {}
        }
        let key = PublicKey::new(modulus, integer(exponent)).map_err(|_| KeyError::Invalid)?;
        let der = key.to_public_key_der().map_err(|_| KeyError::Invalid)?.into_vec();
        Ok(Self { key, der })
    }

    pub fn as_rsa(&self) -> &PublicKey {
        &self.key
    }

    /// The canonical DER `SubjectPublicKeyInfo`.
    pub fn der(&self) -> &[u8] {
        &self.der
    }

    /// The modulus and the exponent, big-endian, with no leading zeros.
    pub fn parts(&self) -> [Vec<u8>; 2] {
        let parts = [self.key.n().to_be_bytes(), self.key.e().to_be_bytes()];
        parts.map(|bytes| bytes.iter().copied().skip_while(|&it| it == 0).collect())
    }

    pub fn bits(&self) -> u32 {
        self.key.n().bit_width()
    }

    pub fn fingerprint(&self) -> String {
        gateway_key::fingerprint(&self.der)
    }
}

/// Without its leading zeros, so that the integer is no wider than its value.
fn integer(big_endian: &[u8]) -> BoxedUint {
    match big_endian.iter().position(|&byte| byte != 0) {
        Some(start) => BoxedUint::from_be_slice_vartime(&big_endian[start..]),
        None => BoxedUint::zero(),
    }
}
