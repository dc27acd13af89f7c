//! The key that the grant is tied to. Only its public half is ever sent.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gatepass_client::{SshKey, SshKeyType};
use gatepass_pkix::{decode_text, holds_private_key};
use gatepass_ssh::UserKey;
use ssh_key::{PrivateKey, PublicKey};

use crate::folder::{self, Folder, read_if_there};

pub struct Key {
    /// What ssh should load. It is a public key's file if only an agent has the private one.
    pub identity: PathBuf,
    pub has_private_half: bool,
    pub public_line: String,
    pub fingerprint: String,
    /// A new key of our own, which is written only once the user has signed in.
    unsaved: Option<SshKey>,
}

impl Key {
    /// The key is always new, since someone else may have planted or copied the one that is there.
    pub async fn own(folder: &Folder) -> Result<Self> {
        let identity = folder.file(folder::KEY);
        // A file that we did not write may be the user's only copy of something.
        if let Some(content) = read_if_there(&identity)? {
            SshKey::read(&content).with_context(|| {
                format!(
                    "cannot use the key {}. Remove it, or name it with --key",
                    identity.display()
                )
            })?;
        }
        let key = SshKey::generate(SshKeyType::Ed25519).await?;
        let public = Self::new(identity, key.public_line())?;
        Ok(Self { unsaved: Some(key), ..public })
    }

    /// `file` may be either half of the key.
    pub fn given(file: &Path, folder: &Folder) -> Result<Self> {
        let read = || {
            let mut file = std::path::absolute(file)?;
            // Our own links in the folder go with the grant that this one replaces.
            if file.is_symlink() && file.starts_with(&folder.path) {
                file = file.with_file_name(file.read_link()?);
            }
            let content = std::fs::read(&file)?;
            if !holds_private_key(&content) {
                let private = file.with_extension("");
                let has_private =
                    file.extension().is_some_and(|end| end == "pub") && private.is_file();
                let key =
                    Self::new(if has_private { private } else { file }, &decode_text(&content))?;
                return Ok(Self { has_private_half: has_private, ..key });
            }
            if content.contains(&b'\r') || !content.starts_with(b"-----") {
                crate::warn(&format!(
                    "ssh may not be able to load {}, which has Windows line ends or something before its first line",
                    file.display()
                ));
            }
            let public = public_half(&content, &file)?;
            Self::new(file, &public)
        };
        read().with_context(|| format!("cannot use the key {}", file.display()))
    }

    pub fn save(&self, folder: &Folder) -> Result<()> {
        let Some(key) = &self.unsaved else { return Ok(()) };
        folder.write(folder::KEY, key.expose_pem())?;
        folder.write(folder::PUBLIC_KEY, &format!("{}\n", self.public_line))
    }

    fn new(identity: PathBuf, public: &str) -> Result<Self> {
        // The error is worded for a request's field.
        let key = UserKey::find(public)
            .map_err(|error| anyhow::anyhow!(error.to_string().replace("public_key", "it")))?;
        let public_line = PublicKey::from(key.data().clone()).to_openssh()?;
        Ok(Self {
            identity,
            has_private_half: true,
            public_line,
            fingerprint: key.fingerprint(),
            unsaved: None,
        })
    }
}

/// OpenSSH's own format has it in the clear, even for a FIDO key or one with a passphrase.
fn public_half(private: &[u8], file: &Path) -> Result<String> {
    if let Ok(key) = PrivateKey::from_openssh(decode_text(private).trim()) {
        return Ok(key.public_key().to_openssh()?);
    }
    if let Ok(key) = SshKey::read(private) {
        return Ok(key.public_line().to_owned());
    }
    let beside = read_if_there(&file.with_added_extension("pub"))?;
    ensure!(
        beside.is_some(),
        "its public half cannot be read from it, and there is no .pub file beside it"
    );
    Ok(decode_text(&beside.unwrap_or_default()).into_owned())
}
