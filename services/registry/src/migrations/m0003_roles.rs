//! Gives each account of staff a role. Those that exist could do everything, and still can.

use sea_orm::ConnectionTrait;
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let add = "ALTER TABLE staff ADD COLUMN role text NOT NULL DEFAULT 'admin'";
        manager.get_connection().execute_unprepared(add).await.map(drop)
    }
}
