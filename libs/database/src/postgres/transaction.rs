//! sea-orm's transaction, with time limits, and ended by its first failure.

use std::{sync::Arc, time::Duration};

use sea_orm::{
    ConnectionTrait, DatabaseTransaction, DbErr, Statement, TransactionTrait,
    prelude::async_trait::async_trait,
};
use tokio::sync::Mutex;

use super::{
    LIMITS, SILENCE,
    link::Link,
    search::{Pool, Route},
    send,
};
use crate::{
    TIMEOUT,
    connection::{Commit, Reply, Run, Size, Wanted},
    error::aborted,
};

pub(super) struct Transaction {
    link: Arc<Link>,
    /// A statement takes this out, and puts it back only if it succeeds. After a failure
    /// PostgreSQL would answer `COMMIT` by rolling back, with no error.
    open: Mutex<Option<DatabaseTransaction>>,
    limit: Duration,
}

impl Transaction {
    pub async fn begin(link: Arc<Link>, size: Size) -> Result<Self, DbErr> {
        let Pool { connections, route } = link.pool().await?;
        // The limits on guesses take a lock and then count. At a stricter level, which a site may
        // have made its default, the count would miss what was committed during the wait.
        let mut setup = vec!["SET TRANSACTION ISOLATION LEVEL READ COMMITTED".to_owned()];
        if route == Route::Pooler {
            setup.extend(LIMITS.map(|(name, value)| format!("SET LOCAL {name} = '{value}'")));
        }
        let limit = match size {
            Size::Few => SILENCE,
            Size::Many => {
                setup.push("SET LOCAL statement_timeout = 0".to_owned());
                Duration::MAX
            }
        };
        let begin = async {
            let open = connections.begin().await?;
            open.execute_unprepared(&setup.join("; ")).await?;
            Ok(open)
        };
        let open = link.watch(TIMEOUT, begin).await?;
        Ok(Self { link, open: Mutex::new(Some(open)), limit })
    }
}

#[async_trait]
impl Run for Transaction {
    async fn run(&self, statement: &Statement, wanted: Wanted) -> Result<Reply, DbErr> {
        let mut slot = self.open.lock().await;
        let open = slot.take().ok_or_else(aborted)?;
        let reply = self.link.watch(self.limit, send(&open, statement, wanted)).await?;
        *slot = Some(open);
        Ok(reply)
    }
}

#[async_trait]
impl Commit for Transaction {
    async fn commit(self: Box<Self>) -> Result<(), DbErr> {
        let open = self.open.into_inner().ok_or_else(aborted)?;
        self.link.watch(SILENCE, open.commit()).await
    }
}
