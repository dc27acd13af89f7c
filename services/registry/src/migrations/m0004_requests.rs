//! Adds what a gateway has asked for, and the token with which it asks. Replicas of the release before
//! leave these columns alone.

use sea_orm::ConnectionTrait;
use sea_orm_migration::{prelude::*, schema::blob_null};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for column in ["request", "service_urls"] {
            let add = format!("ALTER TABLE clients ADD COLUMN {column} text NOT NULL DEFAULT ''");
            manager.get_connection().execute_unprepared(&add).await?;
        }
        let add =
            Table::alter().table("clients").add_column(blob_null("registration_token_hash")).take();
        manager.alter_table(add).await
    }
}
