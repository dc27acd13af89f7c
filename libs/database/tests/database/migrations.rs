use futures_util::future::join_all;
use gatepass_database::{Database, Scratch, schema::Schema};
use sea_orm_migration::{prelude::*, schema::big_integer};

struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(Numbers)]
    }
}

/// It fails if it runs twice.
#[derive(DeriveMigrationName)]
struct Numbers;

#[async_trait::async_trait]
impl MigrationTrait for Numbers {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        Schema(manager).table("numbers", vec![big_integer("n")]).await
    }
}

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
        .execute_unprepared("INSERT INTO seaql_migrations VALUES ('m9999_later', 0)")
        .await
        .unwrap();
    let error = Database::open::<Migrator>(&scratch.config).await.err().unwrap();
    assert!(error.to_string().contains("newer than this release"), "{error}");
}
