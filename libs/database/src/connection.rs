//! What sea-orm sees of either database, and what each must provide for that.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use gatepass_telemetry::traces;
use sea_orm::{
    ConnectionTrait, DbBackend, DbErr, ExecResult, ProxyExecResult, QueryResult, Statement,
    prelude::async_trait::async_trait,
};
use tokio::time::sleep;

use crate::{TIMEOUT, error::Cause, health::Health};

pub struct Connection<D: ?Sized = dyn Run> {
    pub(super) backend: DbBackend,
    pub(super) health: Arc<Health>,
    pub(super) driver: Box<D>,
}

/// Dropping it rolls it back.
pub type DbTransaction = Connection<dyn Commit>;

pub(super) struct Driver {
    pub backend: DbBackend,
    pub by_key: Box<dyn Run>,
    pub reader: Box<dyn Run>,
    pub writer: Box<dyn Write>,
}

#[async_trait]
pub trait Run: Send + Sync {
    async fn run(&self, statement: &Statement, wanted: Wanted) -> Result<Reply, DbErr>;
}

#[async_trait]
pub trait Write: Run {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr>;

    /// Fails if the database does not answer, or is seen to take no writes. It writes nothing.
    async fn check(&self) -> anyhow::Result<()>;

    /// Sends more to the disk than a request does, and rolls it back.
    async fn test_write(&self) -> Result<(), DbErr>;
}

#[async_trait]
pub trait Commit: Run {
    async fn commit(self: Box<Self>) -> Result<(), DbErr>;
}

/// How many rows a transaction's statements may touch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Few,
    Many,
}

/// Which part of a [`Reply`] the caller will read.
#[derive(Clone, Copy)]
pub enum Wanted {
    Rows,
    Count,
}

#[derive(Default)]
pub struct Reply {
    pub rows: Vec<QueryResult>,
    pub rows_affected: u64,
}

impl Connection<dyn Write> {
    pub(super) async fn begin(&self, size: Size) -> Result<DbTransaction, DbErr> {
        let driver = self.driver.begin(size).await.inspect_err(|error| self.health.note(error))?;
        Ok(Connection { backend: self.backend, health: Arc::clone(&self.health), driver })
    }
}

impl DbTransaction {
    /// Returns once the change is on disk.
    pub async fn commit(self) -> Result<(), DbErr> {
        self.driver.commit().await.inspect_err(|error| self.health.note(error))
    }
}

impl<D: Run + ?Sized> Connection<D> {
    async fn run(&self, statement: Statement, wanted: Wanted) -> Result<Reply, DbErr> {
        let started = Instant::now();
        let reply = self.driver.run(&statement, wanted).await;
        let system = if self.backend == DbBackend::Sqlite { "sqlite" } else { "postgresql" };
        traces::query(system, &statement.sql, started.elapsed());
        reply.inspect_err(|error| self.health.note(error))
    }
}

#[async_trait]
impl<D: Run + ?Sized> ConnectionTrait for Connection<D> {
    fn get_database_backend(&self) -> DbBackend {
        self.backend
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        let reply = self.run(statement, Wanted::Count).await?;
        // sea-orm reads a new row's id from `RETURNING`, never from here.
        Ok(ProxyExecResult::new(0, reply.rows_affected).into())
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.execute_raw(Statement::from_string(self.backend, sql)).await
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        Ok(self.query_all_raw(statement).await?.into_iter().next())
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        Ok(self.run(statement, Wanted::Rows).await?.rows)
    }
}

/// Repeats a step that changes nothing when it fails, while the database is away or locked.
pub(super) async fn retry<T, F>(step: impl Fn() -> F) -> Result<T, DbErr>
where
    F: Future<Output = Result<T, DbErr>>,
{
    let (started, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        match step().await {
            Err(error) if Cause::of(&error).is_brief() && started.elapsed() < TIMEOUT => {
                sleep(pause).await;
            }
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Runs `work` on one of tokio's blocking threads.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, DbErr> + Send + 'static,
) -> Result<T, DbErr> {
    tokio::task::spawn_blocking(work).await.map_err(|error| DbErr::Custom(error.to_string()))?
}
