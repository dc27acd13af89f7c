use std::{collections::BTreeMap, fmt::Write, fs::File, path::Path};

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::{ConfigPath, files};
use gatepass_model::text;
use gatepass_secrets::password;

use super::PasswordChecker;
use crate::{error::BackendError, sequence::Guess, signers::x509::builtin::broken};

/// Stands for the hash of an account that signs in only through a provider.
const NO_PASSWORD: &str = "!";

/// The built-in CA's accounts: a file with a line `NAME:ARGON2ID-HASH` for each.
#[derive(Default)]
pub struct Accounts(BTreeMap<String, Option<String>>);

impl Accounts {
    pub fn read(path: &Path) -> Result<Self> {
        let mut accounts = Self::default();
        for (index, line) in files::read_text(path)?.lines().map(text::trim).enumerate() {
            let (name, hash) = match line.split_once(':') {
                _ if line.is_empty() || line.starts_with('#') => continue,
                Some((name, NO_PASSWORD)) => (name, None),
                Some((name, hash)) if hash.starts_with("$argon2id$") => {
                    (name, Some(hash.to_owned()))
                }
                _ => bail!(
                    "{}, line {}: expected NAME:HASH, as `gatepass account add` writes",
                    path.display(),
                    index + 1
                ),
            };
            accounts
                .add(name, hash)
                .with_context(|| format!("{}, line {}", path.display(), index + 1))?;
        }
        Ok(accounts)
    }

    /// Changes the file, or makes it. Two changes at once take turns.
    pub fn edit(path: &Path, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        // The file itself is replaced, so the lock is on its folder.
        let folder = File::open(std::path::absolute(path)?.with_file_name("."));
        let folder =
            folder.with_context(|| format!("cannot open the folder of {}", path.display()))?;
        folder.lock()?;
        let mut accounts = if path.exists() { Self::read(path)? } else { Self::default() };
        change(&mut accounts)?;
        let mut content = String::new();
        for (name, hash) in &accounts.0 {
            writeln!(content, "{name}:{}", hash.as_deref().unwrap_or(NO_PASSWORD))?;
        }
        files::write_private(path, content)
    }

    pub fn add(&mut self, name: &str, hash: Option<String>) -> Result<()> {
        let name = text::trim(name);
        ensure!(
            text::is_account_name(name),
            "an account's name is up to 64 letters, digits and . _ - @ +"
        );
        ensure!(!self.contains(name), "there is already an account named {name}");
        self.0.insert(name.to_owned(), hash);
        Ok(())
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        let name = text::trim(name);
        self.0
            .remove(name)
            .map(drop)
            .with_context(|| format!("there is no account named {}", text::printable(name)))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Each name, and whether it has a password.
    pub fn list(&self) -> impl Iterator<Item = (&str, bool)> {
        self.0.iter().map(|(name, hash)| (name.as_str(), hash.is_some()))
    }

    pub(crate) fn hash(&self, name: &str) -> Option<String> {
        self.0.get(name)?.clone()
    }
}

/// The file, which is read for each request so that a removed account is gone at once.
#[derive(Clone)]
pub(crate) struct AccountsFile(pub ConfigPath);

impl AccountsFile {
    pub async fn read(&self) -> Result<Accounts, BackendError> {
        let path = self.0.clone();
        let read = tokio::task::spawn_blocking(move || Accounts::read(&path)).await;
        read.map_err(anyhow::Error::from).flatten().map_err(broken)
    }
}

#[tonic::async_trait]
impl PasswordChecker for AccountsFile {
    async fn check(&self, guess: &Guess) -> Result<(), BackendError> {
        let hash = self.read().await?.hash(guess.username());
        let right = password::verify(guess.secret().clone(), hash)
            .await
            .map_err(|fault| broken(fault.into()))?;
        if right { Ok(()) } else { Err(BackendError::WrongPassword) }
    }
}
