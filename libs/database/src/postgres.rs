//! PostgreSQL, at one round trip for each statement.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, anyhow};
use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleError, RecycleResult};
use futures_util::TryStreamExt;
use sea_orm::{DbBackend, DbErr, RuntimeErr, Statement};
use sea_query_sqlx::SqlxValues;
use secrecy::{ExposeSecret, SecretString};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Either, Executor, PgConnection, postgres::PgConnectOptions,
};
use tokio::{runtime::Handle, sync::Mutex, time::timeout};
use tonic::async_trait;

use super::{
    Connection, Connections, PATIENCE,
    connection::{Begin, Commit, Reply, Run, Size, patiently, pool, take},
    error::aborted,
};

const POOL_SIZE: usize = 10;
/// A firewall may forget a quiet connection, and tell neither end.
const MAX_IDLE: Duration = Duration::from_mins(1);
const MAX_AGE: Duration = Duration::from_mins(30);
/// Frees a connection whose server has vanished. One that is there ends the statement sooner.
const SILENCE: Duration = Duration::from_secs(15);

pub(super) fn connections(url: &SecretString) -> Result<Connections> {
    let pool = pool(Server(options(url)?), POOL_SIZE)?;
    Ok(Connections {
        by_key: Connection(Box::new(Reader { pool: pool.clone(), limit: PATIENCE })),
        reader: Connection(Box::new(Reader { pool: pool.clone(), limit: SILENCE })),
        writer: Connection(Box::new(Writer(pool))),
    })
}

fn options(url: &SecretString) -> Result<PgConnectOptions> {
    let url = url.expose_secret();
    let options: PgConnectOptions = url
        .parse()
        .map_err(|error: sqlx::Error| anyhow!(error.to_string().replace(url, "the URL")))?;
    // A replica that freezes in a transaction must not keep its locks, nor the others wait for
    // them for ever.
    let limits = [
        ("idle_in_transaction_session_timeout", "4s"),
        ("lock_timeout", "5s"),
        ("statement_timeout", "14s"),
    ];
    Ok(options.options(limits).disable_statement_logging())
}

struct Server(PgConnectOptions);

impl Manager for Server {
    type Type = Session;
    type Error = DbErr;

    async fn create(&self) -> Result<Session, DbErr> {
        let connection = self
            .0
            .connect()
            .await
            .map_err(|error| DbErr::Conn(RuntimeErr::SqlxError(error.into())))?;
        Ok(Session { connection, reusable: true })
    }

    async fn recycle(&self, session: &mut Session, used: &Metrics) -> RecycleResult<DbErr> {
        let fit = session.reusable && used.last_used() < MAX_IDLE && used.age() < MAX_AGE;
        fit.then_some(()).ok_or(RecycleError::message("not reusable"))
    }
}

struct Session {
    connection: PgConnection,
    /// False from when it is taken until it is known to be outside any statement and transaction.
    reusable: bool,
}

impl Session {
    /// Takes a session, and runs its first statement, which must be safe to repeat: this is how a
    /// connection is found to have died while it was idle.
    async fn start(
        pool: &Pool<Server>,
        statement: &Statement,
        limit: Duration,
    ) -> Result<(Object<Server>, Reply), DbErr> {
        patiently(|| async {
            let mut session = take(pool).await?;
            session.reusable = false;
            let reply = session.run(statement, limit).await?;
            Ok((session, reply))
        })
        .await
    }

    async fn run(&mut self, statement: &Statement, limit: Duration) -> Result<Reply, DbErr> {
        let sql = AssertSqlSafe(statement.sql.as_str());
        let results = match statement.values.clone() {
            Some(values) => self.connection.fetch_many(sqlx::query_with(sql, SqlxValues(values))),
            None => self.connection.fetch_many(sqlx::raw_sql(sql)),
        };
        let reply = results.try_fold(Reply::default(), |mut reply, item| async move {
            match item {
                Either::Left(done) => reply.rows_affected += done.rows_affected(),
                Either::Right(row) => reply.rows.push(row.into()),
            }
            Ok(reply)
        });
        let silent = |_| DbErr::Conn(RuntimeErr::Internal("PostgreSQL is silent".to_owned()));
        let reply = timeout(limit, reply).await.map_err(silent)?;
        reply.map_err(|error| DbErr::Query(RuntimeErr::SqlxError(error.into())))
    }

    /// Ends the transaction with `COMMIT` or `ROLLBACK`.
    async fn end(&mut self, sql: &str) -> Result<(), DbErr> {
        self.run(&Statement::from_string(DbBackend::Postgres, sql), SILENCE).await?;
        self.reusable = true;
        Ok(())
    }
}

struct Reader {
    pool: Pool<Server>,
    limit: Duration,
}

#[async_trait]
impl Run for Reader {
    fn backend(&self) -> DbBackend {
        DbBackend::Postgres
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        let (mut session, reply) = Session::start(&self.pool, statement, self.limit).await?;
        session.reusable = true;
        Ok(reply)
    }
}

struct Writer(Pool<Server>);

#[async_trait]
impl Run for Writer {
    fn backend(&self) -> DbBackend {
        DbBackend::Postgres
    }

    /// In a transaction, so that the statement which may be repeated is `BEGIN`.
    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        let transaction = self.begin(Size::Few).await?;
        let reply = transaction.run(statement).await?;
        transaction.commit().await.map(|()| reply)
    }
}

#[async_trait]
impl Begin for Writer {
    async fn begin(&self, size: Size) -> Result<Box<dyn Commit>, DbErr> {
        let (begin, limit) = match size {
            Size::Few => ("BEGIN", SILENCE),
            Size::Many => ("BEGIN; SET LOCAL statement_timeout = 0", Duration::MAX),
        };
        let begin = Statement::from_string(DbBackend::Postgres, begin);
        let (session, _) = Session::start(&self.0, &begin, PATIENCE).await?;
        Ok(Box::new(Open { session: Mutex::new(Some(session)), failed: false.into(), limit }))
    }
}

/// A transaction.
struct Open {
    session: Mutex<Option<Object<Server>>>,
    /// After a failed statement, PostgreSQL would answer `COMMIT` by rolling back, with no error.
    failed: AtomicBool,
    limit: Duration,
}

#[async_trait]
impl Run for Open {
    fn backend(&self) -> DbBackend {
        DbBackend::Postgres
    }

    async fn run(&self, statement: &Statement) -> Result<Reply, DbErr> {
        let mut session = self.session.lock().await;
        // Set beforehand, so that a cancelled statement counts too.
        let failed = self.failed.swap(true, Relaxed);
        let reply = session
            .as_mut()
            .filter(|_| !failed)
            .ok_or_else(aborted)?
            .run(statement, self.limit)
            .await?;
        self.failed.store(false, Relaxed);
        Ok(reply)
    }
}

#[async_trait]
impl Commit for Open {
    async fn commit(mut self: Box<Self>) -> Result<(), DbErr> {
        let failed = *self.failed.get_mut();
        self.session.get_mut().take_if(|_| !failed).ok_or_else(aborted)?.end("COMMIT").await
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let Some(mut session) = self.session.get_mut().take() else { return };
        match Handle::try_current() {
            Ok(runtime) if !*self.failed.get_mut() => {
                runtime.spawn(async move { session.end("ROLLBACK").await });
            }
            // Hanging up rolls back too, whatever state the connection is in.
            _ => drop(Object::take(session)),
        }
    }
}
