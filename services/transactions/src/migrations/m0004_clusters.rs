//! Names the cluster of each credential. All earlier SSH certificates are the cluster `default`'s.

use sea_orm::ConnectionTrait;
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let (unlock, lock) = super::ledger_lock(manager.get_database_backend());
        for statement in [
            "ALTER TABLE grants ADD COLUMN closed_clusters text NOT NULL DEFAULT ''",
            "ALTER TABLE ssh_certificates ADD COLUMN cluster text NOT NULL DEFAULT 'default'",
            "ALTER TABLE ssh_certificates ADD COLUMN revoked_at bigint",
            "CREATE INDEX ssh_certificates_revoked ON ssh_certificates (revoked_at) WHERE revoked_at IS NOT NULL",
            "ALTER TABLE ledger ADD COLUMN cluster text",
            unlock,
            "UPDATE ledger SET cluster = 'default' WHERE kind = 'ssh_issued'",
            lock,
            "CREATE INDEX ledger_by_cluster_id ON ledger (cluster, id) WHERE cluster IS NOT NULL",
        ] {
            manager.get_connection().execute_unprepared(statement).await?;
        }
        Ok(())
    }
}
