//! Ties names and suspensions to entries in the directory, and keeps more of a grant's sign-in. Every
//! new column may be left out, so replicas of the release before can go on serving.

use gatepass_database::schema::{Schema, serial_id};
use sea_orm::ConnectionTrait;
use sea_orm_migration::{
    prelude::*,
    schema::{big_integer, big_integer_null, text},
};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // Requests lock the tables in this order, so another could deadlock with them.
        for (table, column) in [
            ("transactions", "polled_by_basic_at bigint NOT NULL DEFAULT 0"),
            ("grants", "account text"),
            ("grants", "subject text"),
            ("grants", "auth_time bigint"),
            ("grants", "password_changed bigint"),
            ("grants", "password_was_reset boolean NOT NULL DEFAULT FALSE"),
            ("suspensions", "entry_id text"),
        ] {
            let statement = format!("ALTER TABLE {table} ADD COLUMN {column}");
            manager.get_connection().execute_unprepared(&statement).await?;
        }
        let schema = Schema(manager);
        schema.index("grants", &["entry_id"]).await?;
        schema.index("suspensions", &["entry_id"]).await?;

        let columns = vec![
            serial_id(),
            text("username"),
            text("folded_username"),
            text("entry_id"),
            big_integer("after_ledger_id"),
            big_integer_null("last_ledger_id"),
        ];
        schema.table("user_names", columns).await?;
        schema.index("user_names", &["folded_username"]).await?;
        schema.index("user_names", &["entry_id"]).await
    }
}
