//! Ties a personal grant to its key, and lets the device flow find a transaction by its two codes.

use sea_orm::{ConnectionTrait, DbBackend};
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let blob =
            if manager.get_database_backend() == DbBackend::Postgres { "bytea" } else { "blob" };
        let mut statements = vec![
            "ALTER TABLE grants ADD COLUMN key_fingerprint text".to_owned(),
            "ALTER TABLE grants ADD COLUMN source_network text".to_owned(),
            "ALTER TABLE transactions ADD COLUMN polled_at bigint NOT NULL DEFAULT 0".to_owned(),
        ];
        for column in ["device_code_hash", "user_code_hash"] {
            statements.extend([
                format!("ALTER TABLE transactions ADD COLUMN {column} {blob}"),
                format!("CREATE UNIQUE INDEX transactions_by_{column} ON transactions ({column}) WHERE {column} IS NOT NULL"),
            ]);
        }
        for statement in statements {
            manager.get_connection().execute_unprepared(&statement).await?;
        }
        Ok(())
    }
}
