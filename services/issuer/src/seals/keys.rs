//! The file of sealing keys.
//!
//! It holds the key in use, then the next, then the last, so that every replica knows a key before
//! it seals anything. Of older keys it keeps only what verifies their checkpoints.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    signature::{Ed25519KeyPair, KeyPair},
};
use gatepass_config::files;
use gatepass_secrets::token;
use secrecy::{ExposeSecret, SecretString};

const HEADING: &str = "# Gatepass's sealing keys. Whoever has one can forge a grant.\n";

pub struct SealingKeys {
    /// Never empty.
    keys: Vec<SealingKey>,
    retired: Vec<Vec<u8>>,
}

/// One secret, and the key for each job that is derived from it.
pub(crate) struct SealingKey {
    secret: SecretString,
    for_grants: RandomizedNonceKey,
    pub for_checkpoints: Ed25519KeyPair,
}

impl SealingKeys {
    pub fn generate() -> Result<Self> {
        Ok(Self {
            keys: vec![SealingKey::generate()?, SealingKey::generate()?],
            retired: Vec::new(),
        })
    }

    pub fn read(path: &Path) -> Result<Self> {
        let mut this = Self { keys: Vec::new(), retired: Vec::new() };
        for (number, line) in (1..).zip(files::read_text(path)?.lines()) {
            let uncommented = line.split('#').next().unwrap_or("");
            match uncommented.split_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                ["key", hex] if token::is_secret(hex) => this.keys.push(SealingKey::new(hex)?),
                ["retired", hex] if token::is_secret(hex) => this.retired.push(hex::decode(hex)?),
                // The line is not quoted, since it may hold most of a key.
                _ => return Err(anyhow!("line {number} of {} is damaged", path.display())),
            }
        }
        ensure!(!this.keys.is_empty(), "{} holds no sealing key", path.display());
        Ok(this)
    }

    pub fn to_text(&self) -> SecretString {
        let keys = self.keys.iter().map(|key| format!("key {}\n", key.secret.expose_secret()));
        let retired = self.retired.iter().map(|key| format!("retired {}\n", hex::encode(key)));
        [HEADING.to_owned()].into_iter().chain(keys).chain(retired).collect::<String>().into()
    }

    /// Puts the next key to use, makes a new next one, and retires the last.
    pub fn rotate(&mut self) -> Result<()> {
        let new = SealingKey::generate()?;
        self.retired.extend(self.keys.iter().skip(2).map(SealingKey::checkpoint_key));
        self.keys = crate::keys::rotated(std::mem::take(&mut self.keys), new);
        Ok(())
    }

    /// Replaces every key. The old ones open nothing, and only verify the checkpoints that they signed.
    pub fn replace(&mut self) -> Result<()> {
        let old = std::mem::replace(&mut self.keys, Self::generate()?.keys);
        self.retired.extend(old.iter().map(SealingKey::checkpoint_key));
        Ok(())
    }

    pub(crate) fn in_use(&self) -> &SealingKey {
        &self.keys[0]
    }

    /// The key that will be in use after a rotation.
    pub(crate) fn next(&self) -> &SealingKey {
        self.keys.get(1).unwrap_or(self.in_use())
    }

    /// These are lent to the edge, which cannot work back from them to any other.
    pub(crate) fn request_keys(&self) -> Vec<String> {
        self.keys
            .iter()
            .map(|key| token::derive(key.secret.expose_secret(), &[b"requests"]))
            .collect()
    }

    pub fn checkpoint_keys(&self) -> Vec<Vec<u8>> {
        self.keys.iter().map(SealingKey::checkpoint_key).chain(self.retired.clone()).collect()
    }

    pub(crate) fn decrypt(&self, label: u8, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        self.keys.iter().find_map(|key| {
            let mut bytes = rest.to_vec();
            let opened =
                key.for_grants.open_in_place(Nonce::from(nonce), Aad::from([label]), &mut bytes);
            opened.ok().map(|content| content.to_vec())
        })
    }
}

impl SealingKey {
    fn generate() -> Result<Self> {
        Self::new(&token::secret())
    }

    fn new(hex: &str) -> Result<Self> {
        let secret = SecretString::from(hex.to_ascii_lowercase());
        let derive = |job: &[u8]| token::hash(token::derive(secret.expose_secret(), &[job]));
        Ok(Self {
            for_grants: RandomizedNonceKey::new(&AES_256_GCM, &derive(b"grants"))?,
            for_checkpoints: Ed25519KeyPair::from_seed_unchecked(&derive(b"checkpoints"))?,
            secret,
        })
    }

    pub fn checkpoint_key(&self) -> Vec<u8> {
        self.for_checkpoints.public_key().as_ref().to_vec()
    }

    pub fn encrypt(&self, label: u8, mut content: Vec<u8>) -> Result<Vec<u8>> {
        let nonce = self
            .for_grants
            .seal_in_place_append_tag(Aad::from([label]), &mut content)
            .context("cannot seal a grant")?;
        Ok([nonce.as_ref().as_slice(), &content].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reread(text: &str) -> Result<SealingKeys> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        SealingKeys::read(file.path())
    }

    #[test]
    fn a_key_opens_its_seals_for_one_rotation_and_verifies_its_checkpoints_for_ever() {
        let mut keys = SealingKeys::generate().unwrap();
        let (first, sealed) =
            (keys.in_use().checkpoint_key(), keys.in_use().encrypt(1, b"grant".into()).unwrap());
        assert_eq!(keys.decrypt(2, &sealed), None);
        for opens in [true, false, false] {
            let next = keys.next().checkpoint_key();
            keys.rotate().unwrap();
            keys = reread(keys.to_text().expose_secret()).unwrap();
            assert_eq!(keys.in_use().checkpoint_key(), next);
            assert_eq!(keys.decrypt(1, &sealed).is_some(), opens);
            assert!(keys.checkpoint_keys().contains(&first));
        }
    }

    #[test]
    fn the_file_reads_as_people_save_it_and_damage_is_named_but_not_quoted() {
        let keys = SealingKeys::generate().unwrap();
        let text = keys.to_text().expose_secret().to_owned();
        let saved = format!("\u{feff}{}", text.replace('\n', " \r\n  "));
        assert_eq!(reread(&saved).unwrap().request_keys(), keys.request_keys());
        let error = reread(&text[..text.len() - 2]).err().unwrap().to_string();
        assert!(error.starts_with("line 3 of") && !error.contains("key "), "{error}");
        assert!(reread(HEADING).is_err());
    }
}
