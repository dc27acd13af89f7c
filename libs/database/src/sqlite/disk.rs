//! The database's files, and the room for them.

use std::{
    fs::{self, OpenOptions},
    io::ErrorKind,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rustix::{
    fs::{Access, access, statvfs},
    process::Signal,
};
use sea_orm::DbErr;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    pool::{Pool, take},
    statement::error,
};
use crate::{connection::blocking, health::TEST_WRITE_BYTES};

/// SQLite starts its write-ahead log again at about 4 MB, so only a burst takes it past this.
pub(super) const MAX_LOG_BYTES: u32 = 5 * 1024 * 1024;

pub(super) fn prepare(path: &Path) -> Result<()> {
    // With a handler in place, a write past `ulimit -f` fails instead of killing the process.
    drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
    // SQLite would make the file readable by everyone. An existing file is never opened here:
    // closing it would drop the locks of this process's other connections.
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
        _ => Ok(()),
    }
}

/// Sees a full or read-only disk before any request has failed on it.
pub(super) fn check(path: &Path) -> Result<()> {
    access(path, Access::WRITE_OK).with_context(|| format!("cannot write {}", path.display()))?;
    let disk = statvfs(path)?;
    // Some file systems report no size at all.
    let has_room = disk.f_blocks == 0
        || disk.f_bavail.saturating_mul(disk.f_frsize) >= TEST_WRITE_BYTES as u64;
    ensure!(has_room, "the disk of {} is full", path.display());
    Ok(())
}

/// Makes SQLite put pages in its log, and never commits them.
pub(super) async fn test_write(writer: &Pool) -> Result<(), DbErr> {
    let mut connection = take(writer).await?;
    let mut write = move || {
        let transaction = connection.transaction()?;
        let sql = format!("CREATE TABLE test_write AS SELECT zeroblob({TEST_WRITE_BYTES})");
        transaction.execute(&sql, [])?;
        transaction.cache_flush()
    };
    blocking(move || write().map_err(error)).await
}

/// Empties the log after a burst. SQLite's own limit acts only at a later commit, which a quiet
/// site may not make for hours.
pub(super) async fn shrink_log(writer: Pool) {
    let mut log = writer.manager().path.clone().into_os_string();
    log.push("-wal");
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let log = log.clone();
        let is_long =
            move || Ok(fs::metadata(log).is_ok_and(|log| log.len() > MAX_LOG_BYTES.into()));
        if let Ok(true) = blocking(is_long).await
            && let Ok(connection) = take(&writer).await
        {
            // This gives up at once if a reader still needs the log, and the next round tries again.
            let truncate = move || connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
            if let Err(cause) = blocking(move || truncate().map_err(error)).await {
                tracing::debug!(%cause, "cannot shrink the write-ahead log");
            }
        }
    }
}
