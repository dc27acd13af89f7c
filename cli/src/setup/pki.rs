//! Certificates for Gatepass's own use.

use std::{
    net::IpAddr,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use gatepass_config::files;
use gatepass_model::time::DAY;
use gatepass_pkix::CertificateSummary;
use gatepass_secrets::token;
use gatepass_server::Clock;
use gatepass_tls as tls;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PKCS_RSA_SHA256,
};

/// From this long before its end, a certificate is due for renewal.
pub const NOTICE: i64 = 30 * DAY;

#[derive(Clone, Copy)]
pub enum Key {
    Ecdsa,
    /// RSA is for what grid software must verify.
    Rsa,
}

/// A certificate and its key, as PEM.
pub struct Pair {
    pub certificate: String,
    key: String,
}

impl Pair {
    /// The key goes beside the certificate, with the extension `key`.
    pub fn write(&self, path: &Path) -> Result<()> {
        files::write_private(&path.with_extension("key"), &self.key)?;
        files::write_public(path, &self.certificate)
    }
}

pub struct Ca(Pair);

impl Ca {
    pub fn new(name: &str, key: Key) -> Result<Self> {
        let key = KeyPair::generate_for(match key {
            Key::Ecdsa => &PKCS_ECDSA_P256_SHA256,
            Key::Rsa => &PKCS_RSA_SHA256,
        })?;
        // Two installations' CAs may meet in one trust store, where their names must differ.
        let mut params = params(&format!("{name} {:.8}", token::id()), Vec::new(), 20 * 365)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Self(Pair { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() }))
    }

    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self(Pair {
            certificate: tls::read_pem(path)?,
            key: tls::read_pem(&path.with_extension("key"))?,
        }))
    }

    /// With no `hosts`, the certificate is for a client only.
    pub fn issue<'a>(
        &self,
        common_name: &str,
        hosts: impl IntoIterator<Item = &'a str>,
        days: u16,
    ) -> Result<Pair> {
        let mut params = params(common_name, hosts.into_iter().map(str::to_owned).collect(), days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if !params.subject_alt_names.is_empty() {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let own_key = KeyPair::from_pem(&self.0.key).ok().context("the CA's key is unreadable")?;
        let (issuer, key) =
            (Issuer::from_ca_cert_pem(&self.certificate, own_key)?, KeyPair::generate()?);
        Ok(Pair { certificate: params.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }
}

impl std::ops::Deref for Ca {
    type Target = Pair;

    fn deref(&self) -> &Pair {
        &self.0
    }
}

pub fn summary(path: &Path) -> Result<CertificateSummary> {
    CertificateSummary::from_der(&tls::read_certificates(path)?[0])
        .with_context(|| path.display().to_string())
}

pub fn needs_renewal(path: &Path) -> bool {
    !summary(path).is_ok_and(|certificate| certificate.not_after > Clock::system().now() + NOTICE)
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// The other names under which a loopback host is reached.
pub fn loopback_names(host: &str) -> impl Iterator<Item = &str> {
    ["localhost", "127.0.0.1", "::1"]
        .into_iter()
        .filter(move |name| is_loopback(host) && *name != host)
}

fn params(common_name: &str, hosts: Vec<String>, days: u16) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "Gatepass");
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = (SystemTime::now() - Duration::from_hours(1)).into();
    params.not_after = (SystemTime::now() + Duration::from_hours(24 * u64::from(days))).into();
    Ok(params)
}
