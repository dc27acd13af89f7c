//! The check on a MyProxy server's certificate.

use gatepass_config::Reloading;
use gatepass_pkix::DistinguishedName;
use gatepass_server::Clock;
use gatepass_tls::PROVIDER;
use rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::signers::x509::trust::Trust;

/// Checks the chain as webpki does, and the name by the grid's wider rules.
#[derive(Debug)]
pub(super) struct HostCheck {
    pub trust: Reloading<Trust>,
    /// If set, the subject must be this, and the host's name plays no part.
    pub pinned: Option<DistinguishedName>,
    pub clock: Clock,
}

impl HostCheck {
    fn check_name(&self, der: &CertificateDer<'_>, host: &ServerName<'_>) -> Result<(), String> {
        let (_, certificate) = X509Certificate::from_der(der).map_err(|error| error.to_string())?;
        let subject = DistinguishedName::from(certificate.subject());
        let alternatives =
            certificate.subject_alternative_name().map_err(|error| error.to_string())?;
        let is_host = |name: &GeneralName<'_>| {
            matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_))
        };
        let fits = if let Some(pinned) = &self.pinned {
            subject == *pinned
        } else if alternatives.is_some_and(|names| names.value.general_names.iter().any(is_host)) {
            EndEntityCert::try_from(der)
                .and_then(|parsed| parsed.verify_is_valid_for_subject_name(host))
                .is_ok()
        } else {
            let name = subject.common_name().unwrap_or_default();
            let name = name.strip_prefix("host/").or(name.strip_prefix("myproxy/")).unwrap_or(name);
            name.eq_ignore_ascii_case(host.to_str().trim_end_matches('.'))
        };
        match &self.pinned {
            _ if fits => Ok(()),
            Some(pinned) => Err(format!("it is for {subject}, not the pinned {pinned}")),
            None => Err(format!(
                "it is for {subject}, not {}; use the name that it has, or pin its subject",
                host.to_str()
            )),
        }
    }
}

impl ServerCertVerifier for HostCheck {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let trusted =
            self.trust.get().verify(leaf, intermediates, KeyUsage::server_auth(), self.clock.now());
        match trusted.and_then(|()| self.check_name(leaf, host)) {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(why) => Err(Error::General(format!("its certificate is not trusted: {why}"))),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests;
