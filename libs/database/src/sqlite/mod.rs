//! SQLite. A statement that uses an index takes less time than waking another thread, so it runs
//! in place. Commits, which wait for the disk, and searches go to tokio's blocking threads.

mod statement;
mod writer;

use std::{
    fs::OpenOptions,
    io::ErrorKind,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use deadpool::managed::{Manager, Metrics, Pool, RecycleError, RecycleResult};
use rusqlite::{OpenFlags, config::DbConfig};
use sea_orm::{DbBackend, DbErr, Statement};
use statement::{error, run};
use tonic::async_trait;
use writer::Writer;

use super::{
    Connection, Connections,
    connection::{Reply, Run, patiently, pool, take},
};

pub(super) fn connections(path: &Path) -> Result<Connections> {
    // SQLite would make the file readable by everyone. An existing file is never opened here:
    // closing it would drop the locks of this process's other connections.
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
        _ => {}
    }
    let pool = |size| pool(File(path.to_owned()), size);
    Ok(Connections {
        by_key: Connection(Box::new(InPlace(pool(4)?))),
        reader: Connection(Box::new(Aside(pool(4)?))),
        writer: Connection(Box::new(Writer::new(pool(1)?))),
    })
}

struct File(PathBuf);

impl File {
    fn open(&self) -> rusqlite::Result<rusqlite::Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = rusqlite::Connection::open_with_flags(&self.0, flags)?;
        // SQLite would wait for a lock by putting the thread to sleep.
        connection.busy_timeout(Duration::ZERO)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "synchronous", "FULL")?;
        // Savepoints keep their undo log there.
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

    async fn recycle(&self, connection: &mut Self::Type, _: &Metrics) -> RecycleResult<DbErr> {
        connection.is_autocommit().then_some(()).ok_or(RecycleError::message("in a transaction"))
    }
}

struct InPlace(Pool<File>);

#[async_trait]
impl Run for InPlace {
    fn backend(&self) -> DbBackend {
        DbBackend::Sqlite
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        patiently(|| async { run(&*take(&self.0).await?, statement) }).await
    }
}

struct Aside(Pool<File>);

#[async_trait]
impl Run for Aside {
    fn backend(&self) -> DbBackend {
        DbBackend::Sqlite
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        patiently(|| async {
            let (connection, statement) = (take(&self.0).await?, statement.clone());
            aside(move || run(&connection, &statement)).await
        })
        .await
    }
}

async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, DbErr> + Send + 'static,
) -> Result<T, DbErr> {
    tokio::task::spawn_blocking(work).await.map_err(|error| DbErr::Custom(error.to_string()))?
}
