use x509_parser::prelude::{FromDer, X509Certificate};

use crate::DistinguishedName;

/// What people and the ledger want to know about a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateSummary {
    pub subject: DistinguishedName,
    pub issuer: DistinguishedName,
    /// The serial is in hexadecimal, as `openssl x509 -serial` prints it.
    pub serial: String,
    /// Unix seconds.
    pub not_before: i64,
    /// Unix seconds.
    pub not_after: i64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a readable X.509 certificate")]
pub struct UnreadableCertificate;

impl CertificateSummary {
    pub fn from_der(der: &[u8]) -> Result<Self, UnreadableCertificate> {
        let (_, certificate) = X509Certificate::from_der(der).map_err(|_| UnreadableCertificate)?;
        Ok(Self {
            subject: certificate.subject().into(),
            issuer: certificate.issuer().into(),
            serial: hex::encode_upper(certificate.serial.to_bytes_be()),
            not_before: certificate.validity().not_before.timestamp(),
            not_after: certificate.validity().not_after.timestamp(),
        })
    }
}

/// One PEM block, with Unix line ends and a final newline.
pub fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}
