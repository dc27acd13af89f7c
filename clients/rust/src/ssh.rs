use std::{fmt, path::Path};

use aws_lc_rs::{
    rand,
    signature::{Ed25519KeyPair, KeyPair},
};
use ssh_key::{
    Certificate, LineEnding, PrivateKey,
    private::{Ed25519Keypair, Ed25519PrivateKey},
    public::Ed25519PublicKey,
};

use crate::{Error, credential::write_private};

/// A user's SSH certificate with its key.
#[derive(Clone)]
pub struct SshCredential {
    pub username: String,
    /// One OpenSSH line.
    pub certificate: String,
    key: PrivateKey,
}

impl SshCredential {
    /// Writes the key to `path` and the certificate to `path-cert.pub`, where `ssh -i` finds it.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let mut beside = path.as_ref().as_os_str().to_owned();
        beside.push("-cert.pub");
        write_private(
            path.as_ref(),
            &self.key.to_openssh(LineEnding::LF).map_err(|_| Error::Crypto)?,
        )?;
        write_private(beside.as_ref(), &format!("{}\n", self.certificate))
    }
}

impl fmt::Debug for SshCredential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SshCredential").field("username", &self.username).finish_non_exhaustive()
    }
}

pub(crate) struct SshKey(PrivateKey);

impl SshKey {
    pub fn generate() -> Result<Self, Error> {
        let mut seed = [0; 32];
        rand::fill(&mut seed)?;
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| Error::Crypto)?;
        let public =
            Ed25519PublicKey::try_from(pair.public_key().as_ref()).map_err(|_| Error::Crypto)?;
        Ok(Self(Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) }.into()))
    }

    pub fn public_line(&self) -> Result<String, Error> {
        self.0.public_key().to_openssh().map_err(|_| Error::Crypto)
    }

    pub fn with_certificate(self, username: &str, line: &str) -> Result<SshCredential, Error> {
        let parsed = Certificate::from_openssh(line.trim())
            .map_err(|_| Error::Protocol("it holds no SSH certificate".to_owned()))?;
        if parsed.public_key() != self.0.public_key().key_data() {
            return Err(Error::KeyMismatch);
        }
        Ok(SshCredential {
            username: username.to_owned(),
            certificate: line.trim().to_owned(),
            key: self.0,
        })
    }
}
