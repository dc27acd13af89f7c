//! Certificates for the unit tests.

use std::{fs, time::Duration};

use gatepass_model::time::DAY;
use gatepass_pkix::to_pem;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, IsCa, Issuer, KeyIdMethod, KeyPair, PublicKeyData, RevokedCertParams, date_time_ymd,
};
use rustls::pki_types::CertificateDer;

use super::trust::Trust;

pub const NOW: i64 = 1_800_000_000;

/// The time so many seconds after `NOW`. A macro, because rcgen does not export the type.
macro_rules! after {
    ($seconds:expr) => {
        date_time_ymd(1970, 1, 1) + Duration::from_secs((NOW + $seconds).unsigned_abs())
    };
}

/// A certificate for `subject`, such as `O=Lab,CN=Alice`, valid between two offsets from `NOW`.
pub fn draft(subject: &str, from: i64, to: i64) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    for (kind, value) in subject.split(',').filter_map(|part| part.split_once('=')) {
        let kind = match kind {
            "O" => DnType::OrganizationName,
            "OU" => DnType::OrganizationalUnitName,
            _ => DnType::CommonName,
        };
        params.distinguished_name.push(kind, value);
    }
    (params.not_before, params.not_after) = (after!(from), after!(to));
    params.is_ca = IsCa::ExplicitNoCa;
    params
}

pub fn ca_draft(subject: &str) -> CertificateParams {
    let mut params = draft(subject, -9 * DAY, 9 * DAY);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

/// A certificate and its key, which can sign others.
pub struct TestCa {
    pub der: CertificateDer<'static>,
    pub params: CertificateParams,
    pub key: KeyPair,
}

impl TestCa {
    pub fn root(subject: &str) -> Self {
        let (params, key) = (ca_draft(subject), KeyPair::generate().unwrap());
        Self { der: params.self_signed(&key).unwrap().into(), params, key }
    }

    pub fn issue(&self, params: CertificateParams) -> Self {
        let key = KeyPair::generate().unwrap();
        Self { der: self.sign(&params, &key), params, key }
    }

    pub fn sign(
        &self,
        params: &CertificateParams,
        key: &impl PublicKeyData,
    ) -> CertificateDer<'static> {
        params.signed_by(key, &Issuer::from_params(&self.params, &self.key)).unwrap().into()
    }

    pub fn pem(&self) -> Vec<u8> {
        to_pem("CERTIFICATE", &self.der).into_bytes()
    }

    /// A CRL in DER, whose next update is so many seconds after `NOW`.
    pub fn crl(&self, serials: &[u64], next_update: i64) -> Vec<u8> {
        let revoked = |&serial: &u64| RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: after!(-DAY),
            reason_code: None,
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            this_update: after!(-DAY),
            next_update: after!(next_update),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: serials.iter().map(revoked).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        params.signed_by(&Issuer::from_params(&self.params, &self.key)).unwrap().der().to_vec()
    }
}

/// Reads a folder that holds these files.
pub fn trust(files: &[Vec<u8>]) -> anyhow::Result<Trust> {
    let folder = tempfile::tempdir()?;
    for (index, content) in files.iter().enumerate() {
        fs::write(folder.path().join(index.to_string()), content)?;
    }
    Trust::read(folder.path())
}
