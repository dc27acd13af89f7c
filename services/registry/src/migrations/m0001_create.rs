use gatepass_database::schema::{Schema, serial_id};
use sea_orm_migration::{
    prelude::*,
    schema::{big_integer, blob, blob_null, boolean, text, text_null},
};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let schema = Schema(manager);
        create_gateways(&schema).await?;
        create_staff(&schema).await?;
        create_notices(&schema).await
    }
}

async fn create_gateways(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        serial_id(),
        text("consumer_key").unique_key().take(),
        text("name"),
        text("home_url"),
        text("error_url"),
        text("email"),
        text("folded_name"),
        text("search_text"),
        blob("public_key"),
        blob_null("previous_key"),
        big_integer("previous_key_until"),
        blob_null("secret_hash"),
        big_integer("max_lifetime_seconds"),
        text("callback_origins"),
        boolean("refuse_sha1"),
        boolean("proxy_limited"),
        text("redirect_uris"),
        big_integer("renewal_days"),
        boolean("ssh"),
        text("ssh_source_address"),
        text("ssh_force_command"),
        boolean("ssh_permit_pty"),
        boolean("ssh_permit_forwarding"),
        text("registered_from"),
        big_integer("created_at"),
    ];
    schema.table("clients", columns).await?;
    schema.index("clients", &["folded_name"]).await?;
    schema.index("clients", &["registered_from", "created_at"]).await?;

    let columns = vec![
        text("consumer_key").primary_key().take(),
        text("status"),
        text("approver"),
        big_integer("decided_at"),
    ];
    schema.table("approvals", columns).await?;
    schema.index("approvals", &["status"]).await
}

async fn create_staff(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns =
        vec![text("name").primary_key().take(), text("password_hash"), big_integer("created_at")];
    schema.table("staff", columns).await?;

    let columns = vec![
        blob("hash").primary_key().take(),
        text("name"),
        big_integer("opened_at"),
        big_integer("seen_at"),
    ];
    schema.table("staff_sessions", columns).await?;

    let columns =
        vec![text("id").primary_key().take(), text("target"), text("address"), big_integer("at")];
    schema.table("staff_guesses", columns).await?;

    let columns = vec![
        serial_id(),
        text_null("relay_id"),
        big_integer("at"),
        text("actor"),
        text("consumer_key"),
        text("gateway_name"),
        text("action"),
        text("note"),
    ];
    schema.table("staff_actions", columns).await?;
    schema.index("staff_actions", &["consumer_key", "id"]).await?;
    schema.index("staff_actions", &["relay_id"]).await
}

async fn create_notices(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        text("id").primary_key().take(),
        big_integer("raised_at"),
        text("consumer_key"),
        text("gateway_name"),
        text("rule"),
        text("summary"),
        boolean("open"),
    ];
    schema.table("alerts", columns).await?;
    schema.index("alerts", &["open", "consumer_key"]).await?;

    let columns = vec![
        serial_id(),
        text("message_id"),
        text("recipient"),
        text("subject"),
        text("body"),
        big_integer("created_at"),
        big_integer("due_at"),
    ];
    schema.table("outbox", columns).await
}
