//! Trust in a server that is not one of Gatepass's own.

use std::{path::Path, sync::Arc};

use anyhow::{Result, ensure};
use gatepass_pkix::CertificateSummary;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use crate::{PROVIDER, client_builder, read_certificates};

/// Trusts what a certificate in `ca` has signed, and a server that shows exactly one of them. With no
/// file, it trusts the system's roots.
pub fn outside_client(ca: Option<&Path>) -> Result<ClientConfig> {
    let listed = ca.map(read_certificates).transpose()?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        listed.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    ensure!(!roots.is_empty(), "there is no certificate to trust; name a file that has one");
    let chains =
        WebPkiServerVerifier::builder_with_provider(roots.into(), PROVIDER.clone()).build()?;
    let verifier = Arc::new(Verifier { exact: listed.unwrap_or_default(), chains });
    Ok(client_builder()?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}

#[derive(Debug)]
struct Verifier {
    exact: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.exact.iter().any(|listed| listed == leaf) {
            return check_exact(leaf, host, now).map(|()| ServerCertVerified::assertion());
        }
        self.chains.verify_server_cert(leaf, intermediates, host, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

/// The handshake proves that the server has the key, so no signature or purpose adds anything. The
/// certificate's own dates and names still hold.
fn check_exact(
    leaf: &CertificateDer<'_>,
    host: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    let summary = CertificateSummary::from_der(leaf).map_err(|_| CertificateError::BadEncoding)?;
    let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    if now < summary.not_before {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > summary.not_after {
        return Err(CertificateError::Expired.into());
    }
    match verify_server_name(&ParsedCertificate::try_from(leaf)?, host) {
        // Neither `openssl req -x509` nor Samba writes a subjectAltName unless it is told to.
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented,
            ..
        })) if presented.is_empty() => Ok(()),
        checked => checked,
    }
}
