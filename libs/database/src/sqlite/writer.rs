//! SQLite's one writer. Transactions that queued while a commit was being written share the next.
//!
//! Each runs alone, under a savepoint, so it still stands or falls by itself. None is told that it
//! has committed before the shared commit is on disk.

use std::sync::Arc;

use deadpool::managed::{Object, Pool};
use parking_lot::Mutex;
use sea_orm::{ConnAcquireErr, DbBackend, DbErr, Statement};
use tokio::{
    sync::{self, OwnedMutexGuard, oneshot},
    time::timeout,
};
use tonic::async_trait;

use super::{
    Aside, File, aside,
    statement::{command, run},
};
use crate::{
    PATIENCE,
    connection::{Begin, Commit, Reply, Run, Size, patiently, take},
    error::aborted,
};

pub(super) struct Writer {
    /// Of a single connection, so writers queue for it instead of polling the file's lock.
    pool: Aside,
    /// tokio's mutex is first come, first served, and a batch's commit queues here too.
    batch: Arc<sync::Mutex<Option<Batch>>>,
}

impl Writer {
    pub fn new(pool: Pool<File>) -> Self {
        Self { pool: Aside(pool), batch: Arc::default() }
    }
}

#[async_trait]
impl Run for Writer {
    fn backend(&self) -> DbBackend {
        DbBackend::Sqlite
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        self.pool.run(statement).await
    }
}

#[async_trait]
impl Begin for Writer {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr> {
        let turn = async {
            let mut turn = Arc::clone(&self.batch).lock_owned().await;
            match &*turn {
                Some(batch) => command(&batch.connection, "SAVEPOINT member")?,
                None => *turn = Some(patiently(|| Batch::begin(&self.pool.0)).await?),
            }
            Ok::<_, DbErr>(turn)
        };
        let late = |_| DbErr::ConnectionAcquire(ConnAcquireErr::Timeout);
        let turn = timeout(PATIENCE, turn).await.map_err(late)??;
        Ok(Box::new(Member { turn: Arc::new(Mutex::new(Some(turn))), size }))
    }
}

/// What SQLite takes for one transaction. Dropping it rolls it back, and fails its members.
struct Batch {
    connection: Object<File>,
    members: Vec<oneshot::Sender<Result<(), DbErr>>>,
}

impl Batch {
    async fn begin(pool: &Pool<File>) -> Result<Self, DbErr> {
        let connection = take(pool).await?;
        // A deferred transaction fails, and does not wait, when it comes to write.
        command(&connection, "BEGIN IMMEDIATE")?;
        Ok(Self { connection, members: Vec::new() })
    }

    async fn commit_in_turn(queue: Arc<sync::Mutex<Option<Self>>>) {
        let mut turn = queue.lock().await;
        let Some(mut batch) = turn.take() else { return };
        let members = std::mem::take(&mut batch.members);
        let result = aside(move || command(&batch.connection, "COMMIT")).await;
        for member in members {
            drop(member.send(result.clone()));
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

type Turn = OwnedMutexGuard<Option<Batch>>;

/// What a service takes for one transaction. It has the batch to itself until it ends.
struct Member {
    turn: Arc<Mutex<Option<Turn>>>,
    size: Size,
}

#[async_trait]
impl Run for Member {
    fn backend(&self) -> DbBackend {
        DbBackend::Sqlite
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        if self.size == Size::Few {
            return run_in(&self.turn, statement);
        }
        let (turn, statement) = (Arc::clone(&self.turn), statement.clone());
        aside(move || run_in(&turn, &statement)).await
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
impl Commit for Member {
    async fn commit(self: Box<Self>) -> Result<(), DbErr> {
        let (member, committed) = oneshot::channel();
        let mut turn = self.turn.lock().take().ok_or_else(aborted)?;
        let mut batch = turn.take().ok_or_else(aborted)?;
        if batch.members.is_empty() {
            tokio::spawn(Batch::commit_in_turn(Arc::clone(Turn::mutex(&turn))));
        } else {
            command(&batch.connection, "RELEASE member")?;
        }
        batch.members.push(member);
        *turn = Some(batch);
        drop(turn);
        committed.await.map_err(|_| aborted())?
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let Some(mut turn) = self.turn.lock().take() else { return };
        // The first member has no savepoint, since the batch holds nothing but its own changes.
        turn.take_if(|Batch { connection, members }| {
            let undo = || command(connection, "ROLLBACK TO member");
            members.is_empty()
                || undo().and_then(|()| command(connection, "RELEASE member")).is_err()
        });
    }
}
