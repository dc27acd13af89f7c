use futures_util::future::join_all;
use gatepass_database::{Database, Scratch};
use gatepass_transactions::Migrator;
use sea_orm::ConnectionTrait;

#[tokio::test]
async fn replicas_can_start_together_on_an_empty_database() {
    let scratch = Scratch::new().await.unwrap();
    for opened in join_all((0..6).map(|_| Database::open::<Migrator>(&scratch.config))).await {
        assert_eq!(opened.unwrap().pending_migrations::<Migrator>().await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_schema_from_a_later_release_is_refused() {
    let scratch = Scratch::new().await.unwrap();
    let database = Database::open::<Migrator>(&scratch.config).await.unwrap();
    database
        .writer()
        .execute_unprepared("INSERT INTO transactions_migrations VALUES ('m9999_later', 0)")
        .await
        .unwrap();
    let error = Database::open::<Migrator>(&scratch.config).await.err().unwrap();
    assert!(error.to_string().contains("newer than this release"), "{error}");
}
