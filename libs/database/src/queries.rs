//! Pieces of queries that mean the same on both databases.

use std::time::Duration;

use gatepass_secrets::token;
use sea_orm::{
    ActiveModelTrait, ColumnTrait, Condition, ConnAcquireErr, ConnectionTrait, DbBackend, DbErr,
    EntityTrait, QueryFilter, QuerySelect, QueryTrait, Statement,
    sea_query::{Expr, ExprTrait, Func, IntoColumnRef, LikeExpr, OnConflict},
};
use tokio::time::{Instant, sleep};

use super::{DbTransaction, TIMEOUT};

/// Makes transactions with the same `key` run one at a time, so that counting rows and then adding
/// one cannot overshoot a limit. SQLite runs every write that way already.
pub async fn serialize_on(transaction: &DbTransaction, key: &[u8]) -> Result<(), DbErr> {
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

/// Waits for the transactions that are now writing to a table, and holds up none of them. SQLite has
/// one writer at a time, so what has been committed is never overtaken.
pub async fn wait_for_writers(connection: &impl ConnectionTrait, table: &str) -> Result<(), DbErr> {
    const WRITERS: &str = "SELECT virtualtransaction FROM pg_locks
        WHERE relation = $1::text::regclass AND mode = 'RowExclusiveLock' AND granted
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    if connection.get_database_backend() != DbBackend::Postgres {
        return Ok(());
    }
    let writers = async || -> Result<Vec<String>, DbErr> {
        let query = Statement::from_sql_and_values(DbBackend::Postgres, WRITERS, [table.into()]);
        connection
            .query_all_raw(query)
            .await?
            .iter()
            .map(|row| row.try_get("", "virtualtransaction"))
            .collect()
    };
    let (mut waited_for, deadline) = (writers().await?, Instant::now() + TIMEOUT);
    while !waited_for.is_empty() {
        if Instant::now() > deadline {
            return Err(DbErr::ConnectionAcquire(ConnAcquireErr::Timeout));
        }
        sleep(Duration::from_millis(20)).await;
        let still = writers().await?;
        waited_for.retain(|writer| still.contains(writer));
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

/// Deletes the matching rows a few at a time, so that a backlog never holds up the requests.
pub async fn delete_in_batches<E: EntityTrait>(
    connection: &impl ConnectionTrait,
    key: E::Column,
    which: impl Into<Condition>,
) -> Result<(), DbErr> {
    const BATCH: u64 = 1000;
    let batch = E::find().select_only().column(key).filter(which.into()).limit(BATCH).into_query();
    let delete = E::delete_many().filter(ColumnTrait::in_subquery(&key, batch));
    while delete.clone().exec(connection).await?.rows_affected >= BATCH {}
    Ok(())
}
