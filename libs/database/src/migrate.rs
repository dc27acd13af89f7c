//! Keeping a schema up to date.

use std::{fmt, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use sea_orm::{
    ConnectionTrait, DbBackend, DbErr, ProxyDatabaseTrait, ProxyExecResult, ProxyRow, Statement,
    from_query_result_to_proxy_row, prelude::async_trait::async_trait, sea_query::Query,
};
use sea_orm_migration::MigratorTrait;

use super::{Database, DbTransaction, error::plain, serialize_on};

impl Database {
    /// Runs no DDL when there is nothing to apply, so a role without that right can start.
    pub(super) async fn migrate<M: MigratorTrait>(&self, folder: Option<&Path>) -> Result<()> {
        if self.pending_migrations::<M>().await? == 0 {
            return Ok(());
        }
        let applied = async {
            self.keep_temporary_data_on_disk(folder).await?;
            self.apply::<M>().await?;
            self.keep_temporary_data_on_disk(None).await
        };
        applied.await.map_err(plain).context(
            "cannot update the database's schema; run `gatepass migrate` as the tables' owner",
        )
    }

    /// SQLite would sort a new index, and keep a statement's undo log, in memory. The database's own
    /// folder is the only one that is sure to be writable.
    async fn keep_temporary_data_on_disk(&self, folder: Option<&Path>) -> Result<(), DbErr> {
        if self.writer().get_database_backend() == DbBackend::Sqlite {
            let (store, folder) = folder.map_or(("MEMORY", Path::new("")), |it| ("FILE", it));
            let folder = folder.to_string_lossy().replace('\'', "''");
            for pragma in
                [format!("temp_store = {store}"), format!("temp_store_directory = '{folder}'")]
            {
                self.writer().execute_unprepared(&format!("PRAGMA {pragma}")).await?;
            }
        }
        Ok(())
    }

    /// Fails if a later release has changed the schema.
    pub async fn pending_migrations<M: MigratorTrait>(&self) -> Result<usize> {
        let applied = self.applied(M::migration_table_name().to_string()).await;
        let applied =
            applied.map_err(plain).context("cannot read the database's schema version")?;
        let known = M::migrations();
        ensure!(
            applied.iter().all(|name| known.iter().any(|known| known.name() == name)),
            "the database's schema is newer than this release of Gatepass knows; upgrade Gatepass, or restore a backup"
        );
        Ok(known.len() - applied.len())
    }

    async fn applied(&self, table: String) -> Result<Vec<String>, DbErr> {
        let (db, backend) = (self.by_key(), self.by_key().get_database_backend());
        let exists = match backend {
            DbBackend::Sqlite => "SELECT 1 FROM sqlite_master WHERE name = ?",
            _ => "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1",
        };
        let exists = Statement::from_sql_and_values(backend, exists, [(&table).into()]);
        if db.query_one_raw(exists).await?.is_none() {
            return Ok(Vec::new());
        }
        let rows = db.query_all(Query::select().column("version").from(table)).await?;
        rows.iter().map(|row| row.try_get("", "version")).collect()
    }

    async fn apply<M: MigratorTrait>(&self) -> Result<(), DbErr> {
        let transaction = Arc::new(self.write_many().await?);
        let backend = transaction.get_database_backend();
        if backend == DbBackend::Postgres {
            transaction.execute_unprepared("SET LOCAL lock_timeout = 0").await?;
        }
        // Replicas that start together wait here, and then find nothing to do.
        serialize_on(&transaction, b"migrations").await?;
        let proxy = Arc::new(Box::new(MigrationConnection(Arc::clone(&transaction))) as _);
        let connection = sea_orm::Database::connect_proxy(backend, proxy).await?;
        M::up(&connection, None).await?;
        drop(connection);
        let kept = || DbErr::Migration("a migration kept its connection".to_owned());
        Arc::into_inner(transaction).ok_or_else(kept)?.commit().await
    }
}

/// The migration library takes only sea-orm's own connections, so this wraps a transaction as one.
struct MigrationConnection(Arc<DbTransaction>);

#[async_trait]
impl ProxyDatabaseTrait for MigrationConnection {
    async fn query(&self, statement: Statement) -> Result<Vec<ProxyRow>, DbErr> {
        let rows = self.0.query_all_raw(statement).await?;
        Ok(rows.iter().map(from_query_result_to_proxy_row).collect())
    }

    async fn execute(&self, statement: Statement) -> Result<ProxyExecResult, DbErr> {
        Ok(self.0.execute_raw(statement).await?.into())
    }
}

impl fmt::Debug for MigrationConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MigrationConnection")
    }
}
