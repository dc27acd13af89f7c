//! SQLite, through a driver of our own.
//!
//! sea-orm's driver hands every statement to another thread, and waking one takes longer than a
//! statement that uses an index. Here such a statement runs on the caller's thread. Commits, which
//! wait for the disk, and searches go to tokio's blocking threads.
//!
//! That saves 31% of a flow's CPU. `docs/performance.md` has the method.

mod disk;
mod pool;
mod statement;
mod writer;

use std::path::Path;

use anyhow::Result;
use sea_orm::{DbBackend, DbErr, Statement, prelude::async_trait::async_trait};

use self::{
    pool::{Pool, pool, take},
    statement::run,
    writer::Writer,
};
use crate::connection::{Driver, Reply, Run, Wanted, blocking, retry};

pub(super) fn driver(path: &Path) -> Result<Driver> {
    disk::prepare(path)?;
    Ok(Driver {
        backend: DbBackend::Sqlite,
        by_key: Box::new(OnCallersThread(pool(path, 4)?)),
        reader: Box::new(OnBlockingThread(pool(path, 4)?)),
        writer: Box::new(Writer::new(pool(path, 1)?)),
    })
}

struct OnCallersThread(Pool);

#[async_trait]
impl Run for OnCallersThread {
    async fn run(&self, statement: &Statement, _: Wanted) -> Result<Reply, DbErr> {
        retry(|| async { run(&*take(&self.0).await?, statement) }).await
    }
}

struct OnBlockingThread(Pool);

#[async_trait]
impl Run for OnBlockingThread {
    async fn run(&self, statement: &Statement, _: Wanted) -> Result<Reply, DbErr> {
        retry(|| async {
            let (connection, statement) = (take(&self.0).await?, statement.clone());
            blocking(move || run(&connection, &statement)).await
        })
        .await
    }
}
