//! Signs end-entity and proxy certificates. rcgen cannot: its names hold one attribute of each
//! kind, while grid subjects repeat `DC`, and a proxy's repeats `CN`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use der::{
    Any, AnyRef, DateTime, Decode, Encode, Sequence, Tag,
    asn1::{
        BitStringRef, Ia5StringRef, ObjectIdentifier, OctetString, PrintableStringRef, UintRef,
        Utf8StringRef,
    },
};
use gatepass_pkix::{Attribute, RsaKey};
use rustls::{
    SignatureScheme,
    pki_types::{AlgorithmIdentifier, CertificateDer, alg_id},
    sign::SigningKey,
};
use ssh_key::EcdsaCurve;
use x509_cert::{ext::Extension, time::Time};

use crate::keys::{Algorithm, Key, PublicKey, RsaHash};

/// RFC 3820 §3.8.
pub(super) const PROXY_CERT_INFO: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.14");

const KINDS: &str = "a CA key must be RSA, P-256, P-384 or Ed25519";
static SCHEMES: [(SignatureScheme, AlgorithmIdentifier); 4] = [
    (SignatureScheme::RSA_PKCS1_SHA256, alg_id::RSA_PKCS1_SHA256),
    (SignatureScheme::ECDSA_NISTP256_SHA256, alg_id::ECDSA_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, alg_id::ECDSA_SHA384),
    (SignatureScheme::ED25519, alg_id::ED25519),
];

pub(super) struct Draft<'a> {
    /// The serial number, as an unsigned big-endian integer.
    pub serial: &'a [u8],
    /// The issuer's subject, byte for byte.
    pub issuer: &'a [u8],
    pub subject: Any,
    pub not_before: i64,
    pub not_after: i64,
    pub key: &'a RsaKey,
    pub extensions: Vec<Extension>,
}

impl<'a> Draft<'a> {
    pub fn sign(self, key: &dyn SigningKey) -> Result<CertificateDer<'static>> {
        let chosen =
            SCHEMES.iter().find_map(|(scheme, id)| Some((key.choose_scheme(&[*scheme])?, id)));
        let (signer, algorithm) = chosen.context(KINDS)?;
        let body = self.body(algorithm)?;
        let signature = signer.sign(&body.to_der()?)?;
        body.signed(&signature)
    }

    /// For a key that may be in a token.
    pub async fn sign_with(self, key: &Key) -> Result<CertificateDer<'static>> {
        let body = self.body(algorithm_of(&key.public)?)?;
        let mut signature = key.sign(body.to_der()?, RsaHash::Sha256).await?;
        if let Algorithm::Ecdsa(_) = key.public.algorithm {
            // RFC 5480 appendix A has r and s as a sequence of two integers.
            let (r, s) = signature.split_at(signature.len() / 2);
            signature = vec![UintRef::new(r)?, UintRef::new(s)?].to_der()?;
        }
        body.signed(&signature)
    }

    fn body(self, algorithm: &'static AlgorithmIdentifier) -> Result<Body<'a>> {
        Ok(Body {
            version: 2,
            serial: UintRef::new(self.serial)?,
            algorithm: AnyRef::new(Tag::Sequence, algorithm)?,
            issuer: AnyRef::from_der(self.issuer)?,
            validity: [time(self.not_before)?, time(self.not_after)?].into(),
            subject: self.subject,
            key: AnyRef::from_der(self.key.der())?,
            extensions: self.extensions,
        })
    }
}

impl Body<'_> {
    fn signed(self, signature: &[u8]) -> Result<CertificateDer<'static>> {
        let (algorithm, signature) = (self.algorithm, BitStringRef::from_bytes(signature)?);
        Ok(Certificate { body: self, algorithm, signature }.to_der()?.into())
    }
}

pub(super) fn algorithm_of(key: &PublicKey) -> Result<&'static AlgorithmIdentifier> {
    Ok(match key.algorithm {
        Algorithm::Rsa => &alg_id::RSA_PKCS1_SHA256,
        Algorithm::Ecdsa(EcdsaCurve::NistP256) => &alg_id::ECDSA_SHA256,
        Algorithm::Ecdsa(EcdsaCurve::NistP384) => &alg_id::ECDSA_SHA384,
        Algorithm::Ed25519 => &alg_id::ED25519,
        Algorithm::Ecdsa(EcdsaCurve::NistP521) => bail!(KINDS),
    })
}

/// The name `parent`, given as DER, followed by `more`.
pub(super) fn name(parent: Option<&[u8]>, more: &[Attribute]) -> Result<Any> {
    let mut content = parent
        .map(AnyRef::from_der)
        .transpose()?
        .map(|name| name.value().to_vec())
        .unwrap_or_default();
    for attribute in more {
        // RFC 5280 appendix A.1 fixes the string type of these few.
        let value = match attribute.kind() {
            "DC" | "emailAddress" => Any::encode_from(&Ia5StringRef::new(&attribute.value)?),
            "C" | "serialNumber" => Any::encode_from(&PrintableStringRef::new(&attribute.value)?),
            _ => Any::encode_from(&Utf8StringRef::new(&attribute.value)?),
        };
        let pair = vec![Any::encode_from(&oid(&attribute.oid)?)?, value?].to_der()?;
        content.extend(AnyRef::new(Tag::Set, &pair)?.to_der()?);
    }
    Ok(Any::new(Tag::Sequence, content)?)
}

pub(super) fn extension(
    id: ObjectIdentifier,
    critical: bool,
    value: &impl Encode,
) -> Result<Extension> {
    Ok(Extension { extn_id: id, critical, extn_value: OctetString::new(value.to_der()?)? })
}

/// The key usages that a TLS client needs. They also allow it to sign a proxy.
pub(super) fn key_usage() -> Result<Extension> {
    use x509_cert::ext::pkix::{KeyUsage, KeyUsages};
    let usage = KeyUsage(KeyUsages::DigitalSignature | KeyUsages::KeyEncipherment);
    extension(<KeyUsage as der::oid::AssociatedOid>::OID, true, &usage)
}

fn oid(dotted: &str) -> Result<ObjectIdentifier> {
    ObjectIdentifier::new(dotted).map_err(|error| anyhow::anyhow!("{dotted}: {error}"))
}

/// RFC 5280 §4.1.2.5: `UTCTime` until 2049.
fn time(seconds: i64) -> Result<Time> {
    let time = DateTime::from_unix_duration(Duration::from_secs(seconds.try_into()?))?;
    Ok(der::asn1::UtcTime::from_date_time(time)
        .map_or(Time::GeneralTime(time.into()), Time::UtcTime))
}

/// RFC 5280 §4.1.
#[derive(Sequence)]
struct Certificate<'a> {
    body: Body<'a>,
    algorithm: AnyRef<'a>,
    signature: BitStringRef<'a>,
}

#[derive(Sequence)]
struct Body<'a> {
    #[asn1(context_specific = "0")]
    version: u8,
    serial: UintRef<'a>,
    algorithm: AnyRef<'a>,
    issuer: AnyRef<'a>,
    validity: Vec<Time>,
    subject: Any,
    key: AnyRef<'a>,
    #[asn1(context_specific = "3")]
    extensions: Vec<Extension>,
}
