//! rustls configurations from files, all on the one provider.

mod outside;

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use anyhow::{Context, Result, anyhow, ensure};
use gatepass_config::{Identity, Reloading, files};
use gatepass_telemetry::metrics;
pub use outside::outside_client;
use rustls::{
    ClientConfig, ConfigBuilder, NamedGroup, RootCertStore, ServerConfig, WantsVerifier,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let mut provider = aws_lc_rs::default_provider();
    // A client offers a post-quantum key and its first classical one. X25519 comes free with the
    // former, while P-384 would be the largest cost of an exchange with MyProxy.
    provider.kx_groups.sort_by_key(|group| group.name() == NamedGroup::secp384r1);
    Arc::new(provider)
});

/// Reads the PEM certificates in a file, of which there must be some.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    let chain = chain.map_err(|_| anyhow!("{} holds a damaged PEM block", path.display()))?;
    ensure!(!chain.is_empty(), "{} holds no PEM certificate", path.display());
    if let Ok(first) = gatepass_pkix::CertificateSummary::from_der(&chain[0]) {
        metrics::certificate_expiry(path, first.not_after);
    }
    Ok(chain)
}

/// Reads a certificate chain and its key, and checks that they belong together.
pub fn read_identity(identity: &Identity) -> Result<CertifiedKey> {
    let Identity { cert, key } = identity;
    // The parser's own error can quote the file.
    let der = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes())
        .map_err(|_| anyhow!("{} holds no unencrypted PEM private key", key.display()))?;
    CertifiedKey::from_der(read_certificates(cert)?, der, &PROVIDER)
        .with_context(|| format!("{} is not a usable key for {}", key.display(), cert.display()))
}

/// Reads a file with its indentation and byte-order marks removed, since PEM allows neither.
pub fn read_pem(path: &Path) -> Result<String> {
    Ok(clean_pem(&files::read_text(path)?))
}

pub fn clean_pem(text: &str) -> String {
    // `cat` joins two blocks on one line when the first file has no final newline.
    let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// For browsers and gateways.
pub fn https_server(identity: &Identity) -> Result<Reloading<ServerConfig>> {
    let identity = identity.clone();
    Reloading::new(identity.paths(), move || {
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(read_identity(&identity)?)));
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(config)
    })
}

/// A client configuration that allows TLS 1.2 and 1.3, and has yet to say whom it trusts.
pub fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    Ok(ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?)
}

pub fn mutual_server(ca: &Path, identity: &Identity) -> Result<Reloading<ServerConfig>> {
    mutual(ca, identity, |roots, key| {
        let callers =
            WebPkiClientVerifier::builder_with_provider(roots, PROVIDER.clone()).build()?;
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(callers)
            .with_cert_resolver(key);
        config.alpn_protocols = vec![b"h2".to_vec()];
        // A resumed session would skip the check of the caller's certificate.
        config.send_tls13_tickets = 0;
        Ok(config)
    })
}

pub fn mutual_client(ca: &Path, identity: &Identity) -> Result<Reloading<ClientConfig>> {
    mutual(ca, identity, |roots, key| {
        let mut config =
            client_builder()?.with_root_certificates(roots).with_client_cert_resolver(key);
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(config)
    })
}

fn mutual<T: Send + Sync + 'static>(
    ca: &Path,
    identity: &Identity,
    build: fn(Arc<RootCertStore>, Arc<SingleCertAndKey>) -> Result<T>,
) -> Result<Reloading<T>> {
    let (ca, identity) = (ca.to_owned(), identity.clone());
    Reloading::new([identity.paths(), vec![ca.clone()]].concat(), move || {
        let mut roots = RootCertStore::empty();
        for root in read_certificates(&ca)? {
            roots.add(root).with_context(|| format!("{} is not a CA certificate", ca.display()))?;
        }
        build(Arc::new(roots), Arc::new(read_identity(&identity)?.into()))
    })
}
