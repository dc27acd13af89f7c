//! One way to open SQLite or PostgreSQL, so that a service's queries run on both.

mod error;
mod location;
pub mod schema;
#[cfg(feature = "testing")]
mod scratch;

use std::{fs::OpenOptions, os::unix::fs::OpenOptionsExt, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
pub use error::ServiceError;
pub use location::DatabaseConfig;
use location::Location;
#[cfg(feature = "testing")]
pub use scratch::Scratch;
use sea_orm::{
    ActiveModelTrait, ConnectOptions, ConnectionTrait, DatabaseConnection, DatabaseTransaction,
    DbBackend, DbErr, EntityTrait, QueryTrait, SqliteTransactionMode, Statement,
    TransactionOptions, TransactionTrait,
    sea_query::{Expr, ExprTrait, Func, IntoColumnRef, LikeExpr, OnConflict},
    sqlx::sqlite::{SqliteJournalMode, SqliteSynchronous},
};
use sea_orm_migration::MigratorTrait;
use secrecy::ExposeSecret;

use crate::{telemetry::traces, token};

/// How long a call waits for a connection or a lock.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Database {
    reader: DatabaseConnection,
    /// On SQLite a single connection, so writers queue here instead of polling the file's lock.
    writer: DatabaseConnection,
}

impl Database {
    /// Connects, and brings the schema up to date.
    pub async fn open<M: MigratorTrait>(config: &DatabaseConfig) -> Result<Self> {
        let database = Self::connect(config).await?;
        database.migrate::<M>().await?;
        Ok(database)
    }

    pub async fn connect(config: &DatabaseConfig) -> Result<Self> {
        let location = config.location()?;
        let connected = match &location {
            Location::Sqlite(path) => Self::connect_sqlite(path).await,
            Location::Postgres(url) => {
                let mut options = options(url.expose_secret(), 10);
                // A replica that freezes in a transaction must not keep its locks, nor the others wait for them for ever.
                options.map_sqlx_postgres_opts(|postgres| {
                    postgres.options([
                        ("idle_in_transaction_session_timeout", "4s"),
                        ("lock_timeout", "5s"),
                    ])
                });
                let pool = sea_orm::Database::connect(options).await;
                // One of the driver's errors quotes the URL.
                let pool = pool.map_err(|error| {
                    anyhow::anyhow!(error.to_string().replace(url.expose_secret(), "the URL"))
                });
                pool.map(|pool| Self { reader: pool.clone(), writer: pool })
            }
        };
        let mut database =
            connected.with_context(|| format!("cannot open the database {location}"))?;
        let system = if matches!(location, Location::Sqlite(_)) { "sqlite" } else { "postgresql" };
        for pool in [&mut database.reader, &mut database.writer] {
            pool.set_metric_callback(move |query| {
                traces::query(system, &query.statement.sql, query.elapsed);
            });
        }
        Ok(database)
    }

    async fn connect_sqlite(path: &Path) -> Result<Self> {
        // SQLite would make the file readable by everyone. An existing file is never opened here:
        // closing it would drop the locks of this process's other connections.
        match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
            Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
                return Err(error.into());
            }
            _ => {}
        }
        let pool = |connections| {
            let path = path.to_owned();
            let mut options = options("sqlite://set-below", connections);
            options.test_before_acquire(false).map_sqlx_sqlite_opts(move |sqlite| {
                let durable = sqlite
                    .journal_mode(SqliteJournalMode::Wal)
                    .synchronous(SqliteSynchronous::Full);
                durable.filename(&path).busy_timeout(PATIENCE)
            });
            sea_orm::Database::connect(options)
        };
        Ok(Self { writer: pool(1).await?, reader: pool(4).await? })
    }

    /// Runs no DDL when there is nothing to apply, so a role without that right can start.
    async fn migrate<M: MigratorTrait>(&self) -> Result<()> {
        if self.pending_migrations::<M>().await? == 0 {
            return Ok(());
        }
        let apply = async {
            let transaction = self.write().await?;
            if transaction.get_database_backend() == DbBackend::Postgres {
                transaction.execute_unprepared("SET LOCAL lock_timeout = 0").await?;
            }
            // Replicas that start together wait here, and then find nothing to do.
            serialize_on(&transaction, b"migrations").await?;
            M::up(&transaction, None).await?;
            transaction.commit().await
        };
        apply.await.context(
            "cannot update the database's schema; run `gatepass migrate` as the tables' owner",
        )
    }

    /// Fails if a later release has changed the schema.
    pub async fn pending_migrations<M: MigratorTrait>(&self) -> Result<usize> {
        let pending = M::get_pending_migrations_read_only(&self.reader).await;
        // The library reports an applied migration that it does not know, and nothing else, this way.
        ensure!(
            !matches!(pending, Err(DbErr::Custom(_))),
            "the database's schema is newer than this release of Gatepass knows; upgrade Gatepass, or restore a backup"
        );
        Ok(pending.context("cannot read the database's schema version")?.len())
    }

    pub fn reader(&self) -> &DatabaseConnection {
        &self.reader
    }

    /// For a change that is a single statement.
    pub fn writer(&self) -> &DatabaseConnection {
        &self.writer
    }

    /// Begins a transaction that will write.
    pub async fn write(&self) -> Result<DatabaseTransaction, DbErr> {
        // A deferred SQLite transaction fails, and does not wait, when it comes to write.
        let sqlite_transaction_mode = Some(SqliteTransactionMode::Immediate);
        self.writer
            .begin_with_options(TransactionOptions {
                sqlite_transaction_mode,
                ..Default::default()
            })
            .await
    }

    pub async fn ping(&self) -> Result<()> {
        self.reader.execute_unprepared("SELECT 1").await.context("the database does not answer")?;
        Ok(())
    }
}

fn options(url: &str, connections: u32) -> ConnectOptions {
    let mut options = ConnectOptions::new(url);
    options.max_connections(connections).acquire_timeout(PATIENCE).sqlx_logging(false);
    options
}

/// Makes transactions with the same `key` run one at a time, so that counting rows and then adding
/// one cannot overshoot a limit. SQLite runs every write that way already.
pub async fn serialize_on(transaction: &DatabaseTransaction, key: &[u8]) -> Result<(), DbErr> {
    if transaction.get_database_backend() == DbBackend::Postgres {
        let id = token::hash(key).iter().take(8).fold(0_i64, |id, &byte| id << 8 | i64::from(byte));
        let lock = Statement::from_sql_and_values(
            DbBackend::Postgres,
            "SELECT pg_advisory_xact_lock($1)",
            [id.into()],
        );
        transaction.execute_raw(lock).await?;
    }
    Ok(())
}

/// Matches rows whose `column` holds `text`, in which `%` and `_` are ordinary characters.
/// SQLite folds only ASCII, so text in other scripts needs a column that is already in lower case.
pub fn contains(column: impl IntoColumnRef, text: &str) -> Expr {
    let literal = text.to_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_");
    Func::lower(Expr::col(column)).like(LikeExpr::new(format!("%{literal}%")).escape('!'))
}

/// Inserts `row` unless it repeats a primary or unique key, and says whether it did.
pub async fn insert_new<A: ActiveModelTrait>(
    connection: &impl ConnectionTrait,
    row: A,
) -> Result<bool, DbErr> {
    let mut insert = A::Entity::insert(row).into_query();
    insert.on_conflict(OnConflict::new().do_nothing().to_owned());
    Ok(connection.execute(&insert).await?.rows_affected() == 1)
}

/// Inserts `row` without reading it back.
pub async fn insert<A: ActiveModelTrait>(
    connection: &impl ConnectionTrait,
    row: A,
) -> Result<(), DbErr> {
    connection.execute(&A::Entity::insert(row).into_query()).await.map(drop)
}
