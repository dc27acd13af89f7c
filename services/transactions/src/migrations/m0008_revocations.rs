//! Adds the log of revocations, and what the caps and the limits by network count by. Every new column
//! may be left out, so replicas of the release before can go on serving.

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
        // Requests lock the tables in this order, so another could deadlock with them.
        for statement in [
            "ALTER TABLE transactions ADD COLUMN origin text",
            "CREATE INDEX transactions_by_origin ON transactions (origin, expires_at)",
            "ALTER TABLE grants ADD COLUMN logged boolean NOT NULL DEFAULT FALSE",
            "ALTER TABLE grants ADD COLUMN restored boolean NOT NULL DEFAULT FALSE",
            "CREATE INDEX grants_unlogged ON grants (id) WHERE ended AND NOT logged",
            "DROP INDEX grants_by_consumer_key",
            "CREATE INDEX grants_by_client ON grants (consumer_key, ended, matters_until)",
            "DROP INDEX grants_by_folded_username",
            "CREATE INDEX grants_by_user ON grants (folded_username, consumer_key, ended, matters_until)",
            "ALTER TABLE ssh_certificates ADD COLUMN logged boolean NOT NULL DEFAULT FALSE",
            "ALTER TABLE ssh_certificates ADD COLUMN consumer_key text",
            "ALTER TABLE ssh_certificates ADD COLUMN folded_username text",
            "UPDATE ssh_certificates SET (consumer_key, folded_username) =
                (SELECT consumer_key, folded_username FROM grants WHERE id = grant_id)",
            "CREATE INDEX ssh_certificates_by_holder
                ON ssh_certificates (consumer_key, folded_username, expires_at)",
            "CREATE INDEX ssh_certificates_unlogged
                ON ssh_certificates (grant_id) WHERE revoked_at IS NOT NULL AND NOT logged",
        ] {
            manager.get_connection().execute_unprepared(statement).await?;
        }
        let schema = Schema(manager);
        let columns =
            vec![big_integer("number").primary_key().take(), big_integer("until"), blob("entry")];
        schema.table("revocations", columns).await?;
        schema.index("revocations", &["until"]).await?;
        let columns = vec![
            text("consumer_key").primary_key().take(),
            text("actor"),
            big_integer("grants_ended"),
        ];
        schema.table("revoked_gateways", columns).await?;
        schema.table("marks", vec![text("name").primary_key().take(), big_integer("at")]).await
    }
}
