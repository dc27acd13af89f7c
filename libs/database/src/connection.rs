//! What sea-orm sees of either driver.

use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Object, Pool, PoolError, QueueMode};
use gatepass_telemetry::traces;
use sea_orm::{
    ConnAcquireErr, ConnectionTrait, DbBackend, DbErr, ExecResult, ProxyExecResult, QueryResult,
    Statement,
};
use tokio::time::{sleep, timeout};
use tonic::async_trait;

use super::{
    PATIENCE,
    error::{is_refused_login, will_pass},
};

pub struct Connection<D: ?Sized = dyn Run>(pub(super) Box<D>);

/// Dropping it rolls it back.
pub type DbTransaction = Connection<dyn Commit>;

#[async_trait]
pub trait Run: Send + Sync {
    fn backend(&self) -> DbBackend;
    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr>;
}

#[async_trait]
pub trait Begin: Run {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr>;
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

#[derive(Default)]
pub struct Reply {
    pub rows: Vec<QueryResult>,
    pub rows_affected: u64,
}

impl DbTransaction {
    /// Returns once the change is on disk.
    pub async fn commit(self) -> Result<(), DbErr> {
        self.0.commit().await
    }
}

impl<D: Run + ?Sized> Connection<D> {
    async fn run(&self, statement: Statement) -> Result<Reply, DbErr> {
        let started = Instant::now();
        let reply = self.0.run(&statement).await;
        let system = if self.0.backend() == DbBackend::Sqlite { "sqlite" } else { "postgresql" };
        traces::query(system, &statement.sql, started.elapsed());
        reply
    }
}

#[async_trait]
impl<D: Run + ?Sized> ConnectionTrait for Connection<D> {
    fn get_database_backend(&self) -> DbBackend {
        self.0.backend()
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        // sea-orm reads a new row's id from `RETURNING`, never from here.
        Ok(ProxyExecResult::new(0, self.run(statement).await?.rows_affected).into())
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.execute_raw(Statement::from_string(self.0.backend(), sql)).await
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        Ok(self.run(statement).await?.rows.into_iter().next())
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        Ok(self.run(statement).await?.rows)
    }
}

/// Connects on demand, and prefers the connection that was used last, whose caches are warm.
pub(super) fn pool<M: Manager>(manager: M, size: usize) -> anyhow::Result<Pool<M>> {
    Ok(Pool::builder(manager).max_size(size).queue_mode(QueueMode::Lifo).build()?)
}

pub(super) async fn take<M: Manager<Error = DbErr>>(pool: &Pool<M>) -> Result<Object<M>, DbErr> {
    match timeout(PATIENCE, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(PoolError::Backend(error))) => Err(error),
        Ok(Err(_)) | Err(_) => Err(DbErr::ConnectionAcquire(ConnAcquireErr::Timeout)),
    }
}

/// Repeats a step that changes nothing when it fails, while the database is away or locked.
pub(super) async fn patiently<T, F>(step: impl Fn() -> F) -> Result<T, DbErr>
where
    F: Future<Output = Result<T, DbErr>>,
{
    let (started, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        match step().await {
            Err(error) if is_refused_login(&error) => return Err(error),
            Err(error) if will_pass(&error) && started.elapsed() < PATIENCE => sleep(pause).await,
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}
