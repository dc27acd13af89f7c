//! Opening connections, and keeping them.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use deadpool::managed::{
    self, Manager, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult,
};
use rusqlite::{MAIN_DB, OpenFlags, config::DbConfig};
use sea_orm::{ConnAcquireErr, DbErr};
use tokio::time::timeout;

use super::{disk::MAX_LOG_BYTES, statement::error};
use crate::TIMEOUT;

pub(super) type Pool = managed::Pool<File>;

/// Connects on demand, and prefers the connection that was used last, whose caches are warm.
pub(super) fn pool(path: &Path, size: usize) -> anyhow::Result<Pool> {
    let file = File { path: path.to_owned() };
    Ok(Pool::builder(file).max_size(size).queue_mode(QueueMode::Lifo).build()?)
}

pub(super) async fn take(pool: &Pool) -> Result<Object<File>, DbErr> {
    match timeout(TIMEOUT, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(PoolError::Backend(error))) => Err(error),
        Ok(Err(_)) | Err(_) => Err(DbErr::ConnectionAcquire(ConnAcquireErr::Timeout)),
    }
}

pub(super) struct File {
    pub path: PathBuf,
}

impl File {
    fn open(&self) -> rusqlite::Result<rusqlite::Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = rusqlite::Connection::open_with_flags(&self.path, flags)?;
        // SQLite would wait for a lock by putting the thread to sleep.
        connection.busy_timeout(Duration::ZERO)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "journal_size_limit", MAX_LOG_BYTES)?;
        connection.pragma_update(None, "synchronous", "FULL")?;
        // Savepoints keep their undo log in the temporary store.
        connection.pragma_update(None, "temp_store", "MEMORY")?;
        // Otherwise a statement with `LIMIT ?` is compiled again on each use.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.set_prepared_statement_cache_capacity(100);
        Ok(connection)
    }
}

impl Manager for File {
    type Type = rusqlite::Connection;
    type Error = DbErr;

    async fn create(&self) -> Result<Self::Type, DbErr> {
        self.open().map_err(error)
    }

    /// A connection that was opened while the file was read-only would stay so for good.
    async fn recycle(&self, connection: &mut Self::Type, _: &Metrics) -> RecycleResult<DbErr> {
        let reusable = connection.is_autocommit() && connection.is_readonly(MAIN_DB) == Ok(false);
        reusable.then_some(()).ok_or(RecycleError::message("not reusable"))
    }
}
