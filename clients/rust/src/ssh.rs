use std::{fmt, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use ssh_key::{Certificate, public::KeyData};

use crate::{Error, SshKey, credential::write_private};

/// A user's SSH certificate with its key.
#[derive(Clone)]
pub struct SshCredential {
    pub username: String,
    /// One OpenSSH line.
    pub certificate: String,
    pub key: SshKey,
}

impl SshCredential {
    /// Writes the key to `path` and the certificate to `path-cert.pub`, where `ssh -i` finds it.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let mut beside = path.as_ref().as_os_str().to_owned();
        beside.push("-cert.pub");
        write_private(path.as_ref(), self.key.expose_pem())?;
        write_private(beside.as_ref(), &format!("{}\n", self.certificate))
    }
}

impl fmt::Debug for SshCredential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SshCredential").field("username", &self.username).finish_non_exhaustive()
    }
}

/// An OpenSSH public key, with no options and no comment.
pub(crate) struct PublicKey(KeyData);

impl PublicKey {
    /// Only the key is kept, so nothing else in `text` can be sent.
    pub fn find(text: &str) -> Result<Self, Error> {
        if text.contains("PRIVATE KEY") {
            return Err(Error::Config(
                "this is a private key, and only its public key may be sent".to_owned(),
            ));
        }
        let mut keys = text.split_whitespace().filter_map(|word| {
            let key = ssh_key::PublicKey::from_bytes(&BASE64_STANDARD.decode(word).ok()?).ok()?;
            Some(KeyData::from(key)).filter(|key| {
                use KeyData::{Ecdsa, Ed25519, Rsa, SkEcdsaSha2NistP256, SkEd25519};
                matches!(
                    key,
                    Ed25519(_) | Ecdsa(_) | Rsa(_) | SkEd25519(_) | SkEcdsaSha2NistP256(_)
                )
            })
        });
        let only = keys.next().filter(|key| keys.all(|other| other == *key));
        only.map(Self).ok_or_else(|| {
            Error::Config(
                "the SSH public key must be one line, such as `ssh-ed25519 AAAA...`".to_owned(),
            )
        })
    }

    pub fn line(&self) -> Result<String, Error> {
        ssh_key::PublicKey::from(self.0.clone()).to_openssh().map_err(|_| Error::Crypto)
    }

    pub fn checked_certificate(&self, line: &str) -> Result<String, Error> {
        let parsed = Certificate::from_openssh(line.trim())
            .map_err(|_| Error::Protocol("it holds no SSH certificate".to_owned()))?;
        if *parsed.public_key() != self.0 {
            return Err(Error::KeyMismatch);
        }
        Ok(line.trim().to_owned())
    }
}
