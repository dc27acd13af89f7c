//! A folder that holds a grant. Each file in it is private, and is replaced in one step.

mod lock;
mod owner;

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
pub use lock::Lock;
pub use owner::is_mine;

pub const STATE: &str = "gatepass-grant.json";
pub const SSH_CONFIG: &str = "ssh_config";
pub const KEY: &str = "gatepass-key";
pub const PUBLIC_KEY: &str = "gatepass-key.pub";
pub const KEY_CERTIFICATE: &str = "gatepass-key-cert.pub";
pub const LOCK: &str = "gatepass.lock";

#[derive(Clone)]
pub struct Folder {
    pub path: PathBuf,
}

impl Folder {
    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Refuses a folder that someone else can put files in.
    pub fn check_owner(&self) -> Result<()> {
        owner::check_folder(&self.path).with_context(|| self.unusable())
    }

    /// Fails now for what would fail after the user has signed in, and leaves nothing behind.
    pub fn try_out(&self) -> Result<()> {
        let attempt = || {
            owner::check_folder(&self.path).and_then(|()| owner::check_above(&self.path))?;
            let nearest = self.path.ancestors().find(|path| path.symlink_metadata().is_ok());
            let scratch = tempfile::tempdir_in(nearest.unwrap_or(&self.path))?;
            anyhow::Ok(write_in_one_step(&scratch.path().join(STATE), &[b' '; 8192])?)
        };
        attempt().with_context(|| self.unusable())
    }

    /// Makes the folder if it must, and waits until no other run holds the lock of this name.
    pub fn lock(&self, name: &str) -> Result<Lock> {
        let lock = Lock::take(&self.path, name).with_context(|| self.unusable())?;
        // Someone else may have made the folder since it was last checked.
        self.check_owner().map(|()| lock)
    }

    pub fn read(&self, name: &str) -> Result<Option<String>> {
        let content = read_if_there(&self.file(name))?;
        Ok(content.map(|content| gatepass_pkix::decode_text(&content).into_owned()))
    }

    pub fn write(&self, name: &str, content: &str) -> Result<()> {
        replace(&self.file(name), content.as_bytes())
    }

    /// Gives a file a second name. On a file system with no links, a file of this folder is copied.
    pub fn link(&self, name: &str, original: &Path) -> Result<()> {
        let own = original.strip_prefix(&self.path).ok();
        let target = own.unwrap_or(original);
        if original == self.file(name)
            || fs::read_link(self.file(name)).is_ok_and(|old| old == target)
        {
            return Ok(());
        }
        let made = tempfile::Builder::new().make_in(&self.path, |link| symlink(target, link));
        if made.is_ok_and(|link| link.persist(self.file(name)).is_ok()) {
            return Ok(());
        }
        match own.map(|_| read_if_there(original)).transpose()?.flatten() {
            Some(content) => replace(&self.file(name), &content),
            None => self.remove(name),
        }
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match fs::remove_file(self.file(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => {
                result.with_context(|| format!("cannot remove {}", self.file(name).display()))
            }
        }
    }

    fn unusable(&self) -> String {
        format!("cannot use {}", self.path.display())
    }
}

pub fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    write_in_one_step(path, content).with_context(|| format!("cannot write {}", path.display()))
}

/// A temporary file is private from the start.
fn write_in_one_step(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(content)?;
    sync(file.as_file())?;
    file.persist(path).map(drop).map_err(|failed| failed.error)
}

/// Some network and FUSE file systems have no `fsync`. Any other failure may have lost data.
fn sync(file: &fs::File) -> io::Result<()> {
    file.sync_all().or_else(|error| match error.kind() {
        ErrorKind::Unsupported | ErrorKind::InvalidInput => Ok(()),
        _ => Err(error),
    })
}

pub fn symlink(original: &Path, link: &Path) -> io::Result<()> {
    #[cfg(unix)]
    return std::os::unix::fs::symlink(original, link);
    #[cfg(not(unix))]
    return fs::hard_link(original, link);
}
