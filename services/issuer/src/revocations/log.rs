//! The issuer's copy, in an SQLite file. A large site's has millions of entries, so memory holds none.
//!
//! Reads go by key and take microseconds, so they run in the caller's task. Issuers may share the file.

use std::{
    fs::OpenOptions, io::ErrorKind, ops::ControlFlow, os::unix::fs::OpenOptionsExt, path::Path,
    sync::Arc, time::Duration,
};

use anyhow::{Context, Result};
use gatepass_proto::transactions::Revocation;
use gatepass_secrets::token;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Row, Transaction, TransactionBehavior, params};
use tokio::task::spawn_blocking;

use super::{Entry, GrantKey};

/// With pages of 4 KiB, the limit is 4 GiB. It is several times what the caps allow a gateway, and keeps
/// a store from filling the disk.
const SET_UP: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA journal_size_limit = 5000000;
    PRAGMA max_page_count = 1048576;
    CREATE TABLE IF NOT EXISTS entries
        (number INTEGER PRIMARY KEY, until INTEGER NOT NULL, ended_grant BLOB, content BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS entries_by_grant ON entries (ended_grant);
    BEGIN IMMEDIATE;
    PRAGMA user_version = 1;
    COMMIT;";
const FORGOTTEN_AT_ONCE: u16 = 5000;

pub(crate) struct Log {
    reader: Mutex<Connection>,
    writer: Arc<Mutex<Connection>>,
}

impl Log {
    /// Where the file cannot be made, the log is kept in memory.
    pub(super) fn open(path: &Path) -> Result<Self> {
        // SQLite would make the file readable by everyone.
        match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                let error = format!("cannot write {}: {error}", path.display());
                let warning = "after a restart, only the database will have the log of revocations";
                tracing::warn!(error, "{warning}");
                Self::in_memory()
            }
            _ => Self::connect(path).with_context(|| format!("cannot use {}", path.display())),
        }
    }

    fn in_memory() -> Result<Self> {
        Self::connect(format!("file:/{}?vfs=memdb", token::id()).as_ref())
    }

    fn connect(path: &Path) -> Result<Self> {
        let open = || {
            let connection = Connection::open(path)?;
            connection.busy_timeout(Duration::from_secs(5)).map(|()| connection)
        };
        let writer = open()?;
        writer.execute_batch(SET_UP)?;
        Ok(Self { reader: open()?.into(), writer: Arc::new(writer.into()) })
    }

    /// Gives 0 if it is empty.
    pub fn newest(&self) -> Result<i64> {
        let sql = "SELECT coalesce(max(number), 0) FROM entries";
        Ok(self.reader.lock().prepare_cached(sql)?.query_row([], |row| row.get(0))?)
    }

    /// Gives `take` each entry after this number, until it has had enough.
    pub fn read_after(
        &self,
        number: i64,
        mut take: impl FnMut(Revocation) -> ControlFlow<()>,
    ) -> Result<()> {
        let reader = self.reader.lock();
        let sql = "SELECT number, content FROM entries WHERE number > ? ORDER BY number";
        for entry in reader.prepare_cached(sql)?.query_map([number], entry)? {
            if take(entry?.message()).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn last(&self) -> Result<Option<Entry>> {
        let sql = "SELECT number, content FROM entries ORDER BY number DESC LIMIT 1";
        Ok(self.reader.lock().prepare_cached(sql)?.query_row([], entry).optional()?)
    }

    /// Gives those above `after`, up to and with `last`.
    pub(super) fn between(&self, after: i64, last: i64) -> Result<Vec<Entry>> {
        let sql = "SELECT number, content FROM entries WHERE number > ? AND number <= ?";
        self.select(sql, [after, last])
    }

    pub(super) fn ends_of(&self, grant: GrantKey) -> Result<Vec<Entry>> {
        self.select("SELECT number, content FROM entries WHERE ended_grant = ?", [grant.0])
    }

    fn select(&self, sql: &str, values: impl rusqlite::Params) -> Result<Vec<Entry>> {
        let reader = self.reader.lock();
        Ok(reader.prepare_cached(sql)?.query_map(values, entry)?.collect::<Result<_, _>>()?)
    }

    /// In one commit, removes the entries with these numbers, and adds those whose numbers are free.
    pub(super) async fn change(&self, removed: Vec<i64>, added: Vec<Entry>) -> Result<()> {
        if removed.is_empty() && added.is_empty() {
            return Ok(());
        }
        self.write(move |db| {
            for number in removed {
                db.prepare_cached("DELETE FROM entries WHERE number = ?")?.execute([number])?;
            }
            let mut insert =
                db.prepare_cached("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?)")?;
            for entry in added {
                let message = entry.message();
                let ended = GrantKey::ended_by(&message).map(|grant| grant.0);
                insert.execute(params![entry.number, message.until, ended, entry.content])?;
            }
            Ok(())
        })
        .await
    }

    /// Looks at a batch after this number, and gives the number to go on from, unless it has reached the
    /// end. The newest entry stays, since the next must follow it.
    pub(super) async fn forget_expired(&self, after: i64, surely: i64) -> Result<Option<i64>> {
        self.write(move |db| {
            let sql =
                "SELECT number FROM entries WHERE number > ? ORDER BY number LIMIT 1 OFFSET ?";
            let next: Option<i64> = db
                .query_row(sql, params![after, FORGOTTEN_AT_ONCE], |row| row.get(0))
                .optional()?;
            let sql = "DELETE FROM entries WHERE number > ? AND number <= ? AND until <= ?
                AND number < (SELECT max(number) FROM entries)";
            db.execute(sql, [after, next.unwrap_or(i64::MAX), surely]).map(|_| next)
        })
        .await
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let writer = Arc::clone(&self.writer);
        let commit = move || {
            let mut writer = writer.lock();
            let db = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let result = work(&db)?;
            db.commit().map(|()| result)
        };
        spawn_blocking(commit).await?.context("cannot write the issuer's log of revocations")
    }
}

fn entry(row: &Row) -> rusqlite::Result<Entry> {
    Ok(Entry { number: row.get(0)?, content: row.get(1)? })
}

#[cfg(test)]
mod tests {
    use super::{super::differences::tests::entries, *};

    #[tokio::test]
    async fn it_forgets_what_has_expired_but_for_the_newest_in_a_file_and_in_memory() {
        let folder = tempfile::tempdir().unwrap();
        for path in [folder.path().join("log"), folder.path().join("no/such/folder")] {
            let log = Log::open(&path).unwrap();
            log.change(Vec::new(), entries(&[(1, 3), (2, 30), (3, 4)])).await.unwrap();
            assert_eq!(log.forget_expired(0, 5).await.unwrap(), None);
            let has_ended = |grant| !log.ends_of(GrantKey([grant; 16])).unwrap().is_empty();
            assert_eq!([3, 30, 4].map(has_ended), [false, true, true]);
        }
        assert_eq!(Log::open(&folder.path().join("log")).unwrap().newest().unwrap(), 3);
    }
}
