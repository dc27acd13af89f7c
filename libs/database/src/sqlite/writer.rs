//! SQLite's one writer. Transactions that queued while a commit was being written share the next.
//!
//! Each runs alone, under a savepoint, so it still stands or falls by itself. None is told that it
//! has committed before the shared commit is on disk.

use std::sync::Arc;

use deadpool::managed::Object;
use parking_lot::Mutex;
use sea_orm::{ConnAcquireErr, DbErr, Statement, prelude::async_trait::async_trait};
use tokio::{
    sync::{self, OwnedMutexGuard, oneshot},
    task::spawn_blocking,
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    OnBlockingThread, disk,
    pool::{File, Pool, take},
    statement::{command, run},
};
use crate::{
    TIMEOUT,
    connection::{Commit, Reply, Run, Size, Wanted, Write, blocking, retry},
    error::aborted,
};

pub(super) struct Writer {
    /// This has a single connection, so writers queue for it instead of polling the file's lock.
    pool: OnBlockingThread,
    /// tokio's mutex is first come, first served, and a batch's commit queues here too.
    batch: Arc<sync::Mutex<Option<Batch>>>,
    _shrink_log: AbortOnDropHandle<()>,
}

impl Writer {
    pub fn new(pool: Pool) -> Self {
        let shrink_log = AbortOnDropHandle::new(tokio::spawn(disk::shrink_log(pool.clone())));
        Self { pool: OnBlockingThread(pool), batch: Arc::default(), _shrink_log: shrink_log }
    }
}

#[async_trait]
impl Run for Writer {
    async fn run(&self, statement: &Statement, wanted: Wanted) -> Result<Reply, DbErr> {
        self.pool.run(statement, wanted).await
    }
}

#[async_trait]
impl Write for Writer {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr> {
        let turn = async {
            let mut turn = Arc::clone(&self.batch).lock_owned().await;
            match &*turn {
                Some(batch) => command(&batch.connection, "SAVEPOINT latest")?,
                None => *turn = Some(retry(|| Batch::begin(&self.pool.0)).await?),
            }
            Ok::<_, DbErr>(turn)
        };
        let late = |_| DbErr::ConnectionAcquire(ConnAcquireErr::Timeout);
        let turn = timeout(TIMEOUT, turn).await.map_err(late)??;
        Ok(Box::new(Transaction { turn: Arc::new(Mutex::new(Some(turn))), size }))
    }

    async fn check(&self) -> anyhow::Result<()> {
        let path = self.pool.0.manager().path.clone();
        spawn_blocking(move || disk::check(&path)).await?
    }

    async fn test_write(&self) -> Result<(), DbErr> {
        retry(|| disk::test_write(&self.pool.0)).await
    }
}

/// The transactions that share one commit. Dropping it rolls them all back, and fails them.
struct Batch {
    connection: Object<File>,
    /// These have finished their statements, and wait to hear of the commit.
    waiting: Vec<oneshot::Sender<Result<(), DbErr>>>,
}

impl Batch {
    async fn begin(pool: &Pool) -> Result<Self, DbErr> {
        let connection = take(pool).await?;
        // A deferred transaction fails, and does not wait, when it comes to write.
        command(&connection, "BEGIN IMMEDIATE")?;
        Ok(Self { connection, waiting: Vec::new() })
    }

    async fn commit_in_turn(queue: Arc<sync::Mutex<Option<Self>>>) {
        let mut turn = queue.lock().await;
        let Some(mut batch) = turn.take() else { return };
        let waiting = std::mem::take(&mut batch.waiting);
        let result = blocking(move || command(&batch.connection, "COMMIT")).await;
        for sender in waiting {
            drop(sender.send(result.clone()));
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.connection.is_autocommit() {
            // If this fails, the pool closes the connection, which rolls back too.
            drop(command(&self.connection, "ROLLBACK"));
        }
    }
}

/// The right to use the writer, and the batch that is open on it, if any.
type Turn = OwnedMutexGuard<Option<Batch>>;

/// A service's transaction. It has the batch to itself until it ends.
struct Transaction {
    turn: Arc<Mutex<Option<Turn>>>,
    size: Size,
}

#[async_trait]
impl Run for Transaction {
    async fn run(&self, statement: &Statement, _: Wanted) -> Result<Reply, DbErr> {
        if self.size == Size::Few {
            return run_in(&self.turn, statement);
        }
        let (turn, statement) = (Arc::clone(&self.turn), statement.clone());
        blocking(move || run_in(&turn, &statement)).await
    }
}

fn run_in(turn: &Mutex<Option<Turn>>, statement: &Statement) -> Result<Reply, DbErr> {
    let mut turn = turn.lock();
    let turn = turn.as_mut().ok_or_else(aborted)?;
    let reply = run(&turn.as_ref().ok_or_else(aborted)?.connection, statement);
    // Some errors, such as a full disk, roll the whole batch back.
    turn.take_if(|batch| batch.connection.is_autocommit());
    reply
}

#[async_trait]
impl Commit for Transaction {
    async fn commit(self: Box<Self>) -> Result<(), DbErr> {
        let (sender, committed) = oneshot::channel();
        let mut turn = self.turn.lock().take().ok_or_else(aborted)?;
        let mut batch = turn.take().ok_or_else(aborted)?;
        if batch.waiting.is_empty() {
            tokio::spawn(Batch::commit_in_turn(Arc::clone(Turn::mutex(&turn))));
        } else {
            command(&batch.connection, "RELEASE latest")?;
        }
        batch.waiting.push(sender);
        *turn = Some(batch);
        drop(turn);
        committed.await.map_err(|_| aborted())?
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let Some(mut turn) = self.turn.lock().take() else { return };
        // The first transaction has no savepoint, since the batch holds nothing but its own changes.
        turn.take_if(|Batch { connection, waiting }| {
            let undo = || command(connection, "ROLLBACK TO latest");
            waiting.is_empty()
                || undo().and_then(|()| command(connection, "RELEASE latest")).is_err()
        });
    }
}
