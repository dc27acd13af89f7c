//! One way to use SQLite or PostgreSQL, so that a service's queries run on both.

mod connection;
mod error;
mod health;
mod location;
mod migrate;
pub mod parameters;
mod postgres;
mod queries;
mod roots;
pub mod schema;
#[cfg(feature = "testing")]
mod scratch;
mod sqlite;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
pub use connection::{Connection, DbTransaction};
use connection::{Driver, Size, Write};
pub use error::{damaged, is_outage};
use health::Health;
pub use location::DatabaseConfig;
use location::Location;
pub use postgres::PostgresUrl;
pub use queries::{
    contains, delete_in_batches, insert, insert_new, serialize_on, wait_for_writers,
};
pub use roots::system_roots;
#[cfg(feature = "testing")]
pub use scratch::Scratch;
use sea_orm::{ConnectionTrait, DbErr};
use sea_orm_migration::MigratorTrait;

/// How long a call waits for a connection or a lock.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Database(Arc<Connections>);

struct Connections {
    by_key: Connection,
    reader: Connection,
    writer: Connection<dyn Write>,
}

impl Database {
    /// Connects, and brings the schema up to date.
    pub async fn open<M: MigratorTrait>(config: &DatabaseConfig) -> Result<Self> {
        let database = Self::connect(config).await?;
        let location = config.location()?;
        let folder = if let Location::Sqlite(path) = &location { path.parent() } else { None };
        database.migrate::<M>(folder).await?;
        Ok(database)
    }

    pub async fn connect(config: &DatabaseConfig) -> Result<Self> {
        let location = config.location()?;
        let connect = async {
            let Driver { backend, by_key, reader, writer } = match &location {
                Location::Sqlite(path) => sqlite::driver(path)?,
                Location::Postgres(url) => postgres::driver(Arc::clone(url)),
            };
            let health = Arc::<Health>::default();
            let database = Self(Arc::new(Connections {
                by_key: Connection { backend, health: Arc::clone(&health), driver: by_key },
                reader: Connection { backend, health: Arc::clone(&health), driver: reader },
                writer: Connection { backend, health, driver: writer },
            }));
            // Connections are made on demand, so this is what finds a wrong address or password.
            database.by_key().execute_unprepared("SELECT 1").await.map_err(error::plain)?;
            anyhow::Ok(database)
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
        self.0.writer.begin(Size::Few).await
    }

    /// The same for statements that scan or change many rows. They block nothing but other writers,
    /// and have no time limit.
    pub async fn write_many(&self) -> Result<DbTransaction, DbErr> {
        self.0.writer.begin(Size::Many).await
    }

    /// Fails while the database is away, read-only or out of room. It is cheap enough to call
    /// every second.
    pub async fn ping(&self) -> Result<()> {
        self.0.writer.health.check(&*self.0.writer.driver).await
    }

    /// Makes sure that a write would succeed, by making one and rolling it back.
    pub async fn test_write(&self) -> Result<()> {
        let writer = &*self.0.writer.driver;
        writer.check().await?;
        health::test_write(writer).await.map_err(error::plain)
    }
}
