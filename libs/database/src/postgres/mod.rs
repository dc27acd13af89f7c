//! PostgreSQL, through sea-orm's own driver. This adds fail-over, time limits and retries.

mod link;
mod parameters;
mod search;
mod tls;
mod transaction;
mod url;

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail};
use gatepass_secrets::token;
use sea_orm::{ConnectionTrait, DbBackend, DbErr, Statement, prelude::async_trait::async_trait};

pub use self::url::PostgresUrl;
use self::{link::Hosts, search::Route, transaction::Transaction};
use crate::{
    TIMEOUT,
    connection::{Commit, Driver, Reply, Run, Size, Wanted, Write, retry},
    error::plain,
    health::TEST_WRITE_BYTES,
};

/// A replica that freezes in a transaction must not keep its locks, nor the others wait for them
/// for ever.
const LIMITS: [(&str, &str); 3] = [
    ("idle_in_transaction_session_timeout", "4s"),
    ("lock_timeout", "5s"),
    ("statement_timeout", "14s"),
];
/// A server that says nothing for this long has vanished, or it would have ended the statement.
const SILENCE: Duration = Duration::from_secs(15);
const READ_ONLY: &str = "it is read-only: a standby, or `default_transaction_read_only` is on";

pub(super) fn driver(url: Arc<PostgresUrl>) -> Driver {
    let hosts = Arc::new(Hosts::new(url));
    Driver {
        backend: DbBackend::Postgres,
        by_key: Box::new(Reader { hosts: Arc::clone(&hosts), limit: TIMEOUT }),
        reader: Box::new(Reader { hosts: Arc::clone(&hosts), limit: SILENCE }),
        writer: Box::new(Writer(hosts)),
    }
}

struct Reader {
    hosts: Arc<Hosts>,
    limit: Duration,
}

#[async_trait]
impl Run for Reader {
    async fn run(&self, statement: &Statement, wanted: Wanted) -> Result<Reply, DbErr> {
        retry(|| async {
            let link = self.hosts.link();
            let pool = link.pool().await?;
            if pool.route == Route::Direct {
                return link.watch(self.limit, send(&pool.connections, statement, wanted)).await;
            }
            // A statement takes two round trips, and only a transaction keeps both on one session.
            let transaction = Box::new(Transaction::begin(link, Size::Few).await?);
            let reply = transaction.run(statement, wanted).await?;
            transaction.commit().await.map(|()| reply)
        })
        .await
    }
}

struct Writer(Arc<Hosts>);

#[async_trait]
impl Run for Writer {
    /// This uses a transaction, so that the statement which may be repeated is `BEGIN`.
    async fn run(&self, statement: &Statement, wanted: Wanted) -> Result<Reply, DbErr> {
        let transaction = self.begin(Size::Few).await?;
        let reply = transaction.run(statement, wanted).await?;
        transaction.commit().await.map(|()| reply)
    }
}

#[async_trait]
impl Write for Writer {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr> {
        Ok(Box::new(retry(|| Transaction::begin(self.0.link(), size)).await?))
    }

    async fn check(&self) -> Result<()> {
        let sql = "SELECT 1 WHERE current_setting('transaction_read_only') = 'off'";
        let statement = Statement::from_string(DbBackend::Postgres, sql);
        let reader = Reader { hosts: Arc::clone(&self.0), limit: TIMEOUT };
        if reader.run(&statement, Wanted::Count).await.map_err(plain)?.rows_affected == 0 {
            // Another host may take writes now, or a new session of this one.
            self.0.link().abandon();
            bail!(READ_ONLY);
        }
        Ok(())
    }

    /// Any role may make a large object, so this needs no grant. Random bytes cannot be compressed.
    async fn test_write(&self) -> Result<(), DbErr> {
        let bytes: Vec<_> =
            (0..TEST_WRITE_BYTES / 256).flat_map(|_| token::random::<256>()).collect();
        let sql = "SELECT lo_from_bytea(0, $1)";
        let statement = Statement::from_sql_and_values(DbBackend::Postgres, sql, [bytes.into()]);
        self.begin(Size::Few).await?.run(&statement, Wanted::Count).await.map(drop)
    }
}

async fn send(
    connection: &impl ConnectionTrait,
    statement: &Statement,
    wanted: Wanted,
) -> Result<Reply, DbErr> {
    let done = match (wanted, &statement.values) {
        (Wanted::Rows, _) => {
            let rows = connection.query_all_raw(statement.clone()).await?;
            return Ok(Reply { rows, ..Reply::default() });
        }
        (Wanted::Count, Some(_)) => connection.execute_raw(statement.clone()).await?,
        (Wanted::Count, None) => connection.execute_unprepared(&statement.sql).await?,
    };
    Ok(Reply { rows_affected: done.rows_affected(), ..Reply::default() })
}
