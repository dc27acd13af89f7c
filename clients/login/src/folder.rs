//! The folder that holds the grant. Each file in it is private, and is replaced in one step.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use gatepass_model::ClusterId;

pub const STATE: &str = "gatepass-grant.json";
pub const SSH_CONFIG: &str = "ssh_config";
pub const KEY: &str = "gatepass-key";
pub const PUBLIC_KEY: &str = "gatepass-key.pub";
pub const LOCK: &str = "gatepass.lock";

pub fn certificate(cluster: &ClusterId) -> String {
    format!("{cluster}-cert.pub")
}

pub fn known_hosts(cluster: &ClusterId) -> String {
    format!("{cluster}.known_hosts")
}

pub struct Folder {
    pub path: PathBuf,
    /// The user's own ssh config, unless `--dir` says to leave it alone.
    pub user_config: Option<PathBuf>,
}

impl Folder {
    pub fn new(chosen: Option<PathBuf>) -> Result<Self> {
        if let Some(path) = chosen {
            return Ok(Self { path: std::path::absolute(path)?, user_config: None });
        }
        let ssh =
            std::env::home_dir().context("cannot find your home folder; use --dir")?.join(".ssh");
        Ok(Self { path: ssh.join("gatepass"), user_config: Some(ssh.join("config")) })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Makes the folder if it must, and waits until no other run is changing it.
    pub fn lock(&self) -> Result<File> {
        let (mut folder, mut file) = (fs::DirBuilder::new(), File::options());
        #[cfg(unix)]
        {
            use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
            folder.mode(0o700);
            file.mode(0o600);
        }
        let mut lock = || {
            folder.recursive(true).create(&self.path)?;
            let file = file.create(true).append(true).open(self.file(LOCK))?;
            file.lock().map(|()| file)
        };
        lock().with_context(|| format!("cannot use {}", self.path.display()))
    }

    pub fn read(&self, name: &str) -> Result<Option<String>> {
        let content = read_if_there(&self.file(name))?;
        Ok(content.map(|content| gatepass_pkix::decode_text(&content).into_owned()))
    }

    pub fn write(&self, name: &str, content: &str) -> Result<()> {
        replace(&self.file(name), content.as_bytes())
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match fs::remove_file(self.file(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => {
                result.with_context(|| format!("cannot remove {}", self.file(name).display()))
            }
        }
    }

    /// What each command needs after it in order to find this folder.
    pub fn flag(&self) -> String {
        match self.user_config {
            Some(_) => String::new(),
            None => format!(" --dir {}", quote(&self.path.to_string_lossy())),
        }
    }
}

pub fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// A temporary file is private from the start.
pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// For a command that the user is told to type.
pub fn quote(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "/.:_-".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
