use std::{
    pin::pin,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::join_all};
use gatepass_database::{Database, Scratch, serialize_on};
use sea_orm::{ConnectionTrait, DbBackend, DbErr, Statement, TryGetableMany};

/// Two replicas on one database, with a table of numbers.
async fn open() -> (Scratch, Database, Database) {
    let scratch = Scratch::new().await.unwrap();
    let open = async || Database::connect(&scratch.config).await.unwrap();
    let (one, other) = (open().await, open().await);
    one.writer().execute_unprepared("CREATE TABLE numbers (n bigint PRIMARY KEY)").await.unwrap();
    (scratch, one, other)
}

async fn add(db: &impl ConnectionTrait, n: i64) -> Result<(), DbErr> {
    db.execute_unprepared(&format!("INSERT INTO numbers VALUES ({n})")).await.map(drop)
}

async fn select<T: TryGetableMany>(db: &impl ConnectionTrait, sql: &str) -> Vec<T> {
    let rows = db.query_all_raw(Statement::from_string(db.get_database_backend(), sql)).await;
    rows.unwrap().iter().map(|row| row.try_get_many_by_index().unwrap()).collect()
}

async fn numbers(database: &Database) -> Vec<i64> {
    select(database.by_key(), "SELECT n FROM numbers ORDER BY n").await
}

#[tokio::test]
async fn each_transaction_in_a_crowd_stands_or_falls_alone() {
    let (_scratch, one, other) = open().await;
    let kept = |n: &i64| n % 3 != 0;
    join_all((0..60).map(async |n| {
        let db = if n % 4 == 0 { one.write_many().await } else { one.write().await }.unwrap();
        add(&db, n).await.unwrap();
        tokio::task::yield_now().await;
        if kept(&n) {
            db.commit().await.unwrap();
            assert!(numbers(&other).await.contains(&n), "{n} was reported before its commit");
        }
    }))
    .await;
    assert_eq!(numbers(&other).await, (0..60).filter(kept).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_commit_that_succeeds_has_lost_nothing_to_a_failure() {
    let (_scratch, one, other) = open().await;
    add(one.writer(), -1).await.unwrap();
    // On SQLite this ends the whole batch, as a full disk would.
    let fatal = match one.reader().get_database_backend() {
        DbBackend::Sqlite => "INSERT OR ROLLBACK INTO numbers VALUES (-1)",
        _ => "INSERT INTO numbers VALUES (-1)",
    };
    let committed = join_all((0..20).map(async |n| {
        let db = one.write().await.unwrap();
        add(&db, n).await.unwrap();
        tokio::task::yield_now().await;
        if n == 10 {
            db.execute_unprepared(fatal).await.unwrap_err();
            add(&db, 100).await.unwrap_err();
        }
        db.commit().await.is_ok().then_some(n)
    }))
    .await;
    assert_eq!((committed[10], committed[19]), (None, Some(19)));
    assert_eq!(numbers(&other).await[1..], committed.into_iter().flatten().collect::<Vec<_>>());
}

#[tokio::test]
async fn waiting_for_another_replica_leaves_the_thread_free() {
    let (_scratch, one, other) = open().await;
    let (first, started) = (one.write().await.unwrap(), Instant::now());
    add(&first, 1).await.unwrap();
    let hold = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        drop(first);
    };
    let second = async {
        let db = other.write().await.unwrap();
        add(&db, 1).await.unwrap();
        db.commit().await.unwrap();
    };
    tokio::join!(hold, second);
    assert!(started.elapsed() < Duration::from_secs(3));
    assert_eq!(numbers(&one).await, [1]);
}

#[tokio::test]
async fn a_long_statement_leaves_the_thread_free() {
    let (_scratch, one, _) = open().await;
    let sql = "WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < 500000)
        SELECT COUNT(*) FROM r";
    let db = one.write_many().await.unwrap();
    let (mut writing, mut reading) =
        (pin!(select::<i64>(&db, sql)), pin!(select::<i64>(one.reader(), sql)));
    assert!(writing.as_mut().now_or_never().is_none() && reading.as_mut().now_or_never().is_none());
    assert_eq!([writing.await, reading.await], [[500_000], [500_000]]);
}

#[tokio::test]
async fn a_tuple_is_filled_in_the_order_of_the_columns() {
    let (_scratch, one, _) = open().await;
    let rows: Vec<(String, String)> = select(one.reader(), "SELECT 'one' AS z, 'two' AS a").await;
    assert_eq!(rows, [("one".to_owned(), "two".to_owned())]);
}

#[tokio::test]
async fn every_commit_is_flushed() {
    let (_scratch, one, _) = open().await;
    let db = one.write().await.unwrap();
    if db.get_database_backend() == DbBackend::Sqlite {
        assert_eq!(select::<i64>(&db, "PRAGMA synchronous").await, [2]);
        assert_eq!(select::<String>(&db, "PRAGMA journal_mode").await, ["wal"]);
    } else {
        assert_eq!(select::<String>(&db, "SHOW synchronous_commit").await, ["on"]);
    }
}

#[tokio::test]
async fn a_count_under_a_lock_holds_whatever_the_default_isolation() {
    let (scratch, one, _) = open().await;
    if one.reader().get_database_backend() == DbBackend::Postgres {
        let name = &select::<String>(one.reader(), "SELECT current_database()::text").await[0];
        let sql =
            format!("ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'");
        one.writer().execute_unprepared(&sql).await.unwrap();
    }
    let database = Database::connect(&scratch.config).await.unwrap();
    join_all((0..12).map(async |n| {
        let db = database.write().await.unwrap();
        serialize_on(&db, b"numbers").await.unwrap();
        if select::<i64>(&db, "SELECT COUNT(*) FROM numbers").await[0] < 3 {
            add(&db, n).await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        db.commit().await.unwrap();
    }))
    .await;
    assert_eq!(numbers(&database).await.len(), 3);
}

#[tokio::test]
async fn a_test_write_leaves_nothing_behind() {
    let (_scratch, one, _) = open().await;
    one.test_write().await.unwrap();
    let left = match one.reader().get_database_backend() {
        DbBackend::Sqlite => "SELECT COUNT(*) FROM sqlite_master WHERE tbl_name <> 'numbers'",
        _ => "SELECT COUNT(*) FROM pg_largeobject_metadata",
    };
    assert_eq!(select::<i64>(one.reader(), left).await, [0]);
    add(one.writer(), 1).await.unwrap();
}
