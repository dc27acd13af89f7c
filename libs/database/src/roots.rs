//! The CAs that may vouch for a database server.

use std::sync::LazyLock;

use pem::Pem;

const _: () = assert!(
    webpki_roots::TLS_SERVER_ROOTS.is_empty(),
    "sqlx would trust public CAs beside a site's own; restore the patch in the workspace's Cargo.toml"
);

/// The system's roots as PEM, for a URL that names none of its own.
pub fn system_roots() -> Vec<u8> {
    static ROOTS: LazyLock<String> = LazyLock::new(|| {
        // sqlx would refuse the whole list for one certificate that it cannot read.
        let usable = rustls_native_certs::load_native_certs()
            .certs
            .into_iter()
            .filter(|root| webpki::anchor_from_trusted_cert(root).is_ok());
        usable.map(|root| pem::encode(&Pem::new("CERTIFICATE", root.to_vec()))).collect()
    });
    ROOTS.as_bytes().to_vec()
}
