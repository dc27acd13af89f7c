//! Ties a grant to its user's entry in the directory, and keeps what the gateway may learn of them.

use sea_orm::ConnectionTrait;
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for column in ["entry_id", "full_name", "email"] {
            manager
                .get_connection()
                .execute_unprepared(&format!("ALTER TABLE grants ADD COLUMN {column} text"))
                .await?;
        }
        Ok(())
    }
}
