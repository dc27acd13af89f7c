//! Adds the news that waits to be mailed to users, and the stopping of a revoked gateway's jobs.

use gatepass_database::schema::Schema;
use sea_orm::ConnectionTrait;
use sea_orm_migration::{
    prelude::*,
    schema::{big_integer, blob, text},
};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for statement in [
            "ALTER TABLE grants ADD COLUMN contact text",
            "ALTER TABLE revoked_gateways ADD COLUMN stops_jobs boolean NOT NULL DEFAULT FALSE",
        ] {
            manager.get_connection().execute_unprepared(statement).await?;
        }
        let columns = vec![
            text("id").primary_key().take(),
            text("topic").unique_key().take(),
            text("consumer_key"),
            big_integer("due_at"),
            blob("notice"),
        ];
        Schema(manager).table("user_notices", columns).await?;
        Schema(manager).index("user_notices", &["due_at"]).await
    }
}
