//! The CA keys and the revocation list that sshd reads, each with the site's own merged in.
//!
//! sshd refuses every key if its list is damaged. So the list is made here from serials alone, names
//! only Gatepass's CAs, and is replaced in one step after OpenSSH has read it.

use std::{
    fs,
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result, bail};
use gatepass_config::files;
use gatepass_ssh::krl;
use ssh_key::PublicKey;
use tempfile::NamedTempFile;

use crate::{config::Config, folders, now, program};

pub fn write_ca_keys(config: &Config) -> Result<()> {
    let mut text = config.ca_keys.join("\n").into_bytes();
    text.push(b'\n');
    if let Some(path) = &config.sshd.trusted_user_ca_keys {
        match fs::read(path) {
            Ok(theirs) => text.extend(theirs),
            // Removing the file is one way to stop trusting those CAs.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => bail!("cannot read {}: {error}", path.display()),
        }
    }
    folders::create(&config.sshd.folder, 0o755)?;
    files::write_public(&config.sshd.ca_keys_file(), text)
}

/// If the site's own list cannot be used, ours is still written, with the last copy of that.
pub fn write_list(config: &Config, serials: &[u64]) -> Result<()> {
    let (folder, mut problem) = (&config.sshd.folder, Ok(()));
    folders::create(folder, 0o755)?;
    let mut list = krl::header(now());
    if let Some(path) = &config.sshd.revoked_keys {
        let copy = folder.join("site-revoked.krl");
        problem = as_krl(path, folder).and_then(|theirs| files::write_public(&copy, theirs));
        problem =
            problem.with_context(|| format!("cannot use the site's own list, {}", path.display()));
        match files::read(&copy) {
            Ok(theirs) => list = theirs,
            Err(error) => return problem.and(Err(error)),
        }
    }
    for key in config.ca_keys()? {
        list.extend(krl::section(&PublicKey::from(key).to_bytes()?, serials));
    }
    check(&list, folder)?;
    files::write_public(&config.sshd.revoked_file(), list).and(problem)
}

/// `RevokedKeys` can also be a plain list of public keys.
pub fn as_krl(path: &Path, folder: &Path) -> Result<Vec<u8>> {
    let mut list = files::read(path)?;
    if !list.starts_with(krl::MAGIC) {
        let made = NamedTempFile::new_in(folder)?;
        program::output(
            program::command("ssh-keygen")?.args(["-q", "-k", "-f"]).args([made.path(), path]),
        )?;
        list = files::read(made.path())?;
    }
    check(&list, folder).map(|()| list)
}

fn check(list: &[u8], folder: &Path) -> Result<()> {
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(list)?;
    check_file(file.path())
}

/// This is the parser that sshd uses, with its limits.
pub fn check_file(path: &Path) -> Result<()> {
    program::output(program::command("ssh-keygen")?.args(["-Q", "-f"]).arg(path)).map(drop)
}
