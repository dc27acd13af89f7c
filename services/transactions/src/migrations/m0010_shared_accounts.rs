//! Keeps the shared account that a grant or an entry is for. Every new column may be left out, so
//! replicas of the release before can go on serving.

use sea_orm::ConnectionTrait;
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // Requests lock the tables in this order, so another could deadlock with them.
        for statement in [
            "ALTER TABLE transactions ADD COLUMN projects text",
            "ALTER TABLE grants ADD COLUMN account_entry_id text",
            "CREATE INDEX grants_by_account ON grants (account) WHERE account IS NOT NULL",
            "CREATE INDEX grants_by_account_entry_id
                ON grants (account_entry_id) WHERE account_entry_id IS NOT NULL",
            "ALTER TABLE ledger ADD COLUMN run_as text",
            "CREATE INDEX ledger_by_run_as_id ON ledger (run_as, id) WHERE run_as IS NOT NULL",
        ] {
            manager.get_connection().execute_unprepared(statement).await?;
        }
        Ok(())
    }
}
