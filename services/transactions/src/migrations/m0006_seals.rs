//! Keeps the seals of requests and grants, the ledger's checkpoints, and the networks from which
//! users have signed in.

use gatepass_database::schema::Schema;
use sea_orm::{ConnectionTrait, DbBackend};
use sea_orm_migration::{
    prelude::*,
    schema::{big_integer, blob, text},
};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let bytes =
            if manager.get_database_backend() == DbBackend::Postgres { "bytea" } else { "blob" };
        for table in ["transactions", "grants"] {
            let statement = format!("ALTER TABLE {table} ADD COLUMN seal {bytes}");
            manager.get_connection().execute_unprepared(&statement).await?;
        }
        let schema = Schema(manager);
        let columns = vec![
            big_integer("number").primary_key().take(),
            big_integer("signed_at"),
            blob("head"),
            blob("entries"),
        ];
        schema.table("ledger_checkpoints", columns).await?;
        schema.index("ledger_checkpoints", &["signed_at"]).await?;

        let columns = vec![text("name_digest"), text("network"), big_integer("last_at")];
        schema.table_with_key("sign_in_networks", &["name_digest", "network"], columns).await?;
        schema.index("sign_in_networks", &["last_at"]).await
    }
}
