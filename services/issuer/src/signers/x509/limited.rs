//! RFC 3820 limited proxies. The CA certifies a key that lives for one request, and that key
//! signs the proxy, so the gateway never holds the key of a full certificate.

use anyhow::Result;
use der::asn1::ObjectIdentifier;
use gatepass_pkix::{CheckedCsr, DistinguishedName, RsaKey};
use gatepass_tls as tls;
use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::draft::{self, Draft, PROXY_CERT_INFO};

/// Globus's policy language for a proxy that cannot start jobs.
const LIMITED: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3536.1.1.1.9");

pub(crate) struct ThrowAwayKey {
    key: KeyPair,
    request: CheckedCsr,
}

impl ThrowAwayKey {
    /// Making the RSA key takes tens of milliseconds or more, so do not call this on the main thread.
    pub fn new() -> Result<Self> {
        let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
        let request = CertificateParams::default().serialize_request(&key)?;
        Ok(Self { request: CheckedCsr::from_der(request.der().to_vec())?, key })
    }

    pub fn request(&self) -> &CheckedCsr {
        &self.request
    }

    /// The proxy takes its issuer's serial number, so either one finds the ledger entry.
    pub fn delegate(self, certificate: &[u8], to: &RsaKey) -> Result<CertificateDer<'static>> {
        let (_, issuer) = X509Certificate::from_der(certificate)?;
        let last: DistinguishedName = format!("/CN={}", issuer.serial).parse()?;
        // ProxyCertInfo { ProxyPolicy { policyLanguage } }
        let info = vec![vec![LIMITED]];
        let draft = Draft {
            serial: &issuer.serial.to_bytes_be(),
            issuer: issuer.subject().as_raw(),
            subject: draft::name(Some(issuer.subject().as_raw()), &last.0)?,
            not_before: issuer.validity().not_before.timestamp(),
            not_after: issuer.validity().not_after.timestamp(),
            key: to,
            extensions: vec![draft::key_usage()?, draft::extension(PROXY_CERT_INFO, true, &info)?],
        };
        let key = tls::PROVIDER
            .key_provider
            .load_private_key(PrivatePkcs8KeyDer::from(self.key.serialize_der()).into())?;
        draft.sign(&*key)
    }
}
