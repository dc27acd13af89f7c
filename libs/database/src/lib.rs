//! One way to use SQLite or PostgreSQL, so that a service's queries run on both.
//!
//! sea-orm builds the statements and reads the rows, but they do not travel on its connections.
//! Those ping PostgreSQL before and after each use, and hand each SQLite statement to another
//! thread, which together cost more than the statements do.

mod connection;
mod error;
mod location;
mod migrate;
mod postgres;
mod queries;
pub mod schema;
#[cfg(feature = "testing")]
mod scratch;
mod sqlite;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use connection::{Begin, Size};
pub use connection::{Connection, DbTransaction};
pub use error::ServiceError;
pub use location::DatabaseConfig;
use location::Location;
pub use queries::{contains, insert, insert_new, serialize_on};
#[cfg(feature = "testing")]
pub use scratch::Scratch;
use sea_orm::{ConnectionTrait, DbErr};
use sea_orm_migration::MigratorTrait;

/// How long a call waits for a connection or a lock.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Database(Arc<Connections>);

struct Connections {
    by_key: Connection,
    reader: Connection,
    writer: Connection<dyn Begin>,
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
        let connect = async {
            let connections = match &location {
                Location::Sqlite(path) => sqlite::connections(path)?,
                Location::Postgres(url) => postgres::connections(url)?,
            };
            connections.by_key.execute_unprepared("SELECT 1").await.map_err(error::plain)?;
            anyhow::Ok(Self(Arc::new(connections)))
        };
        connect.await.with_context(|| format!("cannot open the database {location}"))
    }

    /// For reading a few rows through an index. On SQLite it blocks the caller's thread.
    pub fn by_key(&self) -> &Connection {
        &self.0.by_key
    }

    /// For any other read.
    pub fn reader(&self) -> &Connection {
        &self.0.reader
    }

    /// For a change that is a single statement, however many rows it touches.
    pub fn writer(&self) -> &impl ConnectionTrait {
        &self.0.writer
    }

    /// Begins a transaction that will write a few rows. On SQLite its statements block the caller's thread,
    /// and may see changes that are still on their way to disk. So commit before reporting a
    /// success, even one that changed nothing.
    pub async fn write(&self) -> Result<DbTransaction, DbErr> {
        self.0.writer.0.begin(Size::Few).await.map(Connection)
    }

    /// The same for statements that scan or change many rows. They block nothing but other writers,
    /// and have no time limit.
    pub async fn write_many(&self) -> Result<DbTransaction, DbErr> {
        self.0.writer.0.begin(Size::Many).await.map(Connection)
    }

    pub async fn ping(&self) -> Result<()> {
        let answer = self.by_key().execute_unprepared("SELECT 1").await;
        answer.map(drop).context("the database does not answer")
    }
}
