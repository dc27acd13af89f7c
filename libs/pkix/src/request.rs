use rsa::{BoxedUint, Pkcs1v15Sign, pkcs8::AssociatedOid, traits::PublicKeyParts};
use sha1::{Digest, Sha1};
use sha2::{Sha224, Sha256, Sha384, Sha512};
use x509_parser::{
    asn1_rs::{Any, BitString, Oid},
    prelude::{AlgorithmIdentifier, FromDer, X509Name},
};

use crate::{KeyError, RsaKey, holds_private_key, text::decode_base64};

/// MyProxy reads a request from a single TLS record, so it has to stay well under 16 KiB.
const MAX_BYTES: usize = 8 * 1024;
/// MyProxy refuses a smaller exponent, but only after the user has typed a password.
const MIN_EXPONENT: u32 = 65537;

/// A PKCS#10 certificate request that a CA will sign. Its subject is never judged: CAs ignore it.
#[derive(Clone, Debug)]
pub struct CheckedCsr {
    der: Vec<u8>,
    key: RsaKey,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CsrError {
    #[error("the certificate request is not base64")]
    NotBase64,
    #[error("the certificate request is longer than {MAX_BYTES} bytes")]
    Oversized,
    #[error("the certificate request is truncated or is not PKCS#10 DER")]
    Malformed,
    #[error("the certificate request's key cannot be used: {0}")]
    Key(#[from] KeyError),
    #[error("the certificate request's RSA exponent must be {MIN_EXPONENT} or more")]
    SmallExponent,
    #[error(
        "the certificate request's signature must be RSA PKCS#1 v1.5 with SHA-1 or SHA-2, not {0}"
    )]
    UnknownAlgorithm(String),
    #[error("the certificate request's signature does not match its key")]
    BadSignature,
}

impl CheckedCsr {
    /// Reads base64 in either alphabet, with any line breaks, padded or not, bare or as PEM.
    pub fn from_text(text: &str) -> Result<Self, CsrError> {
        let mut body = text.split_once("REQUEST-----").map_or(text, |(_, body)| body);
        body = body.split_once("-----END").map_or(body, |(body, _)| body);
        let body = body.replace(|c: char| c.is_whitespace() || c == '\u{feff}', "");
        match decode_base64(&body).ok_or(CsrError::NotBase64).and_then(Self::from_der) {
            Err(_) if holds_private_key(text.as_bytes()) => Err(KeyError::Private.into()),
            result => result,
        }
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, CsrError> {
        if der.len() > MAX_BYTES {
            return Err(CsrError::Oversized);
        }
        let request = Parts::read(&der).ok_or(CsrError::Malformed)?;
        let key = RsaKey::from_der(request.key)?;
        if *key.as_rsa().e() < BoxedUint::from(MIN_EXPONENT) {
            return Err(CsrError::SmallExponent);
        }
        let verify = match request.algorithm.algorithm.to_id_string().as_str() {
            "1.2.840.113549.1.1.5" | "1.3.14.3.2.29" => is_self_signed::<Sha1>,
            "1.2.840.113549.1.1.11" => is_self_signed::<Sha256>,
            "1.2.840.113549.1.1.12" => is_self_signed::<Sha384>,
            "1.2.840.113549.1.1.13" => is_self_signed::<Sha512>,
            "1.2.840.113549.1.1.14" => is_self_signed::<Sha224>,
            other => return Err(CsrError::UnknownAlgorithm(other.to_owned())),
        };
        if !verify(&request, &key) {
            return Err(CsrError::BadSignature);
        }
        Ok(Self { der, key })
    }

    /// The request exactly as it was sent.
    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn key(&self) -> &RsaKey {
        &self.key
    }
}

/// RFC 2986 §4. Libraries insist on the attributes field, which some clients leave out.
struct Parts<'a> {
    signed: &'a [u8],
    key: &'a [u8],
    algorithm: AlgorithmIdentifier<'a>,
    signature: BitString<'a>,
}

impl<'a> Parts<'a> {
    fn read(der: &'a [u8]) -> Option<Self> {
        let [signed, algorithm, signature] = elements(der)?[..] else { return None };
        let (version, subject, key) = match elements(signed)?[..] {
            [version, subject, key] => (version, subject, key),
            [version, subject, key, more] if are_attributes(more) => (version, subject, key),
            _ => return None,
        };
        X509Name::from_der(subject).ok().filter(|_| version == b"\x02\x01\x00")?;
        Some(Self {
            signed,
            key,
            algorithm: AlgorithmIdentifier::from_der(algorithm).ok()?.1,
            signature: BitString::from_der(signature).ok()?.1,
        })
    }
}

/// The encoding of each element of a SEQUENCE that fills `der`.
fn elements(der: &[u8]) -> Option<Vec<&[u8]>> {
    elements_under(0x30, der)
}

/// What they say is ignored, but the CA has to be able to parse them.
fn are_attributes(der: &[u8]) -> bool {
    let is_attribute = |der: &&[u8]| match elements(der).as_deref() {
        Some([kind @ [0x06, ..], values]) => {
            Oid::from_der(kind).is_ok() && elements_under(0x31, values).is_some()
        }
        _ => false,
    };
    elements_under(0xa0, der).is_some_and(|attributes| attributes.iter().all(is_attribute))
}

fn elements_under(tag: u8, der: &[u8]) -> Option<Vec<&[u8]>> {
    let Ok(([], outer)) = Any::from_der(der) else { return None };
    let mut rest = der.starts_with(&[tag]).then_some(outer.data)?;
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let (after, _) = Any::from_der(rest).ok()?;
        elements.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    Some(elements)
}

fn is_self_signed<D: Digest + AssociatedOid>(request: &Parts<'_>, key: &RsaKey) -> bool {
    let digest = D::digest(request.signed);
    key.as_rsa().verify(Pkcs1v15Sign::new::<D>(), &digest, &request.signature.data).is_ok()
}
