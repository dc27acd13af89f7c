//! The file that keeps the issuer's copy across a restart: each entry's message, after its length.

use std::{
    fs::OpenOptions,
    io::{ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use gatepass_config::files;
use gatepass_proto::transactions::Revocation;
use prost::Message;
use tokio::task::spawn_blocking;

use super::{Entry, Log};

pub(super) struct LogFile {
    path: PathBuf,
    /// After a write has failed, the file may end in half an entry. Nothing may follow that.
    has_failed: bool,
}

impl LogFile {
    pub fn open(path: PathBuf) -> Result<(Self, Log)> {
        let content = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let (mut log, mut rest) = (Log::default(), &content[..]);
        // A crash may have cut the last entry short. The store still has it.
        while !rest.is_empty()
            && let Ok(entry) = Revocation::decode_length_delimited(&mut rest)
        {
            // Issuers that share a folder each add every entry.
            if entry.number > log.newest() {
                log.extend(vec![entry])?;
            }
        }
        Ok((Self { path, has_failed: false }, log))
    }

    pub async fn append(&mut self, entries: &[Entry]) {
        if !self.has_failed {
            self.write(entries, |path, bytes| {
                let mut file = OpenOptions::new().append(true).open(path)?;
                file.write_all(&bytes)?;
                Ok(file.sync_data()?)
            })
            .await;
        }
    }

    pub async fn replace(&mut self, entries: &[Entry]) {
        self.write(entries, |path, bytes| files::write_private(&path, bytes)).await;
    }

    async fn write(&mut self, entries: &[Entry], write: fn(PathBuf, Vec<u8>) -> Result<()>) {
        let bytes =
            entries.iter().flat_map(|entry| entry.message().encode_length_delimited_to_vec());
        let (path, bytes) = (self.path.clone(), bytes.collect());
        let written =
            spawn_blocking(move || write(path, bytes)).await.map_err(Into::into).flatten();
        if let (Err(error), false) = (&written, self.has_failed) {
            let error = format!("{error:#}");
            tracing::warn!(
                error,
                "after a restart, only the database will have the log of revocations"
            );
        }
        self.has_failed = written.is_err();
    }
}
