use std::{fmt, io::Write, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_pkix::{CertificateSummary, CheckedCsr, to_pem};
use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256};
use rsa::pkcs8::PrivateKeyInfoRef;
use serde::{Deserialize, Serialize};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Error;

/// The private key of a user's certificate, which never leaves the gateway, and its request.
#[derive(Clone, Serialize, Deserialize)]
pub struct UserKey {
    pem: String,
    /// Base64 of the DER.
    pub(crate) request: String,
}

impl UserKey {
    /// Makes a 2048-bit RSA key, off the async threads.
    pub async fn generate() -> Result<Self, Error> {
        let generate = || {
            let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
            let request = CertificateParams::default().serialize_request(&key)?;
            // Older grid software reads only PKCS#1.
            let info =
                PrivateKeyInfoRef::try_from(key.serialized_der()).map_err(|_| Error::Crypto)?;
            Ok(Self {
                pem: to_pem("RSA PRIVATE KEY", info.private_key.as_bytes()),
                request: BASE64_STANDARD.encode(request.der()),
            })
        };
        tokio::task::spawn_blocking(generate).await.map_err(|_| Error::Crypto)?
    }

    pub fn expose_pem(&self) -> &str {
        &self.pem
    }
}

impl fmt::Debug for UserKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UserKey").finish_non_exhaustive()
    }
}

/// A user's certificate with its key.
#[derive(Clone)]
pub struct Credential {
    pub username: String,
    /// DER, leaf first.
    pub chain: Vec<Vec<u8>>,
    pub key: UserKey,
}

impl Credential {
    pub(crate) fn new(username: &str, chain_pem: &str, key: UserKey) -> Result<Self, Error> {
        let chain: Vec<_> = pem::parse_many(chain_pem)
            .unwrap_or_default()
            .into_iter()
            .map(pem::Pem::into_contents)
            .collect();
        let leaf = chain.first().and_then(|der| X509Certificate::from_der(der).ok());
        let (_, leaf) =
            leaf.ok_or_else(|| Error::Protocol("it holds no certificate".to_owned()))?;
        if !CheckedCsr::from_text(&key.request)
            .is_ok_and(|request| request.key().der() == leaf.public_key().raw)
        {
            return Err(Error::KeyMismatch);
        }
        Ok(Self { username: username.to_owned(), chain, key })
    }

    pub fn chain_pem(&self) -> String {
        self.chain.iter().map(|der| to_pem("CERTIFICATE", der)).collect()
    }

    /// Writes a file for `X509_USER_PROXY`: the certificate, its key, then the rest of the chain.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let mut blocks: Vec<_> = self.chain.iter().map(|der| to_pem("CERTIFICATE", der)).collect();
        blocks.insert(blocks.len().min(1), self.key.pem.clone());
        write_private(path.as_ref(), &blocks.concat())
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let leaf = self.chain.first().and_then(|der| CertificateSummary::from_der(der).ok());
        f.debug_struct("Credential")
            .field("username", &self.username)
            .field("subject", &leaf.map(|leaf| leaf.subject.to_string()).unwrap_or_default())
            .finish_non_exhaustive()
    }
}

/// The file has mode 0600 from its first byte, and replaces any old one in a single step.
pub(crate) fn write_private(path: &Path, content: &str) -> Result<(), Error> {
    let mut file = tempfile::NamedTempFile::new_in(std::path::absolute(path)?.with_file_name("."))?;
    file.write_all(content.as_bytes())?;
    file.persist(path).map_err(|error| error.error)?;
    Ok(())
}
