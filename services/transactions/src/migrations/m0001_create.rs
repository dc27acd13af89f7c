use gatepass_database::schema::{Schema, serial_id};
use sea_orm::DbBackend;
use sea_orm_migration::{
    prelude::*,
    schema::{big_integer, blob, blob_null, boolean, integer, text, text_null},
};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let schema = Schema(manager);
        create_transactions(&schema).await?;
        create_attempts(&schema).await?;
        create_grants(&schema).await?;
        create_ledger(&schema).await?;
        create_monitoring(&schema).await
    }
}

async fn create_transactions(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        blob("token_hash").primary_key().take(),
        integer("purpose"),
        text("consumer_key"),
        text("gateway_name"),
        text("gateway_address"),
        text_null("opener"),
        text("callback"),
        blob("certreq"),
        blob("asked"),
        big_integer("lifetime_seconds"),
        text("state"),
        integer("failures"),
        text_null("attempt_id"),
        blob("salt"),
        blob_null("verifier_hash").unique_key().take(),
        blob_null("access_token_hash").unique_key().take(),
        text_null("username"),
        text_null("certificate"),
        big_integer("expires_at"),
    ];
    schema.table("transactions", columns).await?;
    schema.index("transactions", &["expires_at"]).await?;
    schema.index("transactions", &["consumer_key", "purpose", "state", "expires_at"]).await?;
    schema.index("transactions", &["opener"]).await?;

    schema
        .table("nonces", vec![blob("hash").primary_key().take(), big_integer("expires_at")])
        .await?;
    schema.index("nonces", &["expires_at"]).await
}

async fn create_attempts(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        text("id").primary_key().take(),
        blob("token_hash"),
        text("name_digest"),
        text("address_key"),
        text("username"),
        text("consumer_key"),
        text("gateway_name"),
        text("user_address"),
        text("gateway_address"),
        big_integer("started_at"),
        big_integer("lease_until"),
    ];
    schema.table("attempts", columns).await?;

    let columns = vec![
        text("attempt_id").primary_key().take(),
        text("name_digest"),
        text("address_key"),
        big_integer("at"),
    ];
    schema.table("sign_in_failures", columns).await?;
    schema.index("sign_in_failures", &["name_digest"]).await?;
    schema.index("sign_in_failures", &["address_key"]).await
}

async fn create_grants(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        text("id").primary_key().take(),
        text("username"),
        text("folded_username"),
        text("consumer_key"),
        text("gateway_name"),
        text("user_address"),
        text("scope"),
        text("acr"),
        big_integer("lifetime_seconds"),
        blob("code_hash").unique_key().take(),
        text("code_challenge"),
        text("redirect_uri"),
        text("nonce"),
        blob_null("family_hash").unique_key().take(),
        blob_null("refresh_hash"),
        boolean("ended"),
        big_integer("created_at"),
        big_integer("expires_at"),
        big_integer("matters_until"),
    ];
    schema.table("grants", columns).await?;
    for column in ["folded_username", "consumer_key", "matters_until"] {
        schema.index("grants", &[column]).await?;
    }

    let columns = vec![
        blob("hash").primary_key().take(),
        text("grant_id"),
        text("scope"),
        text_null("attempt_id"),
        boolean("ssh_taken"),
        big_integer("expires_at"),
    ];
    schema.table("access_tokens", columns).await?;
    schema.index("access_tokens", &["expires_at"]).await?;

    let columns = vec![
        big_integer("serial").primary_key().take(),
        text("grant_id"),
        big_integer("expires_at"),
    ];
    schema.table("ssh_certificates", columns).await?;
    schema.index("ssh_certificates", &["grant_id"]).await?;
    schema.index("ssh_certificates", &["expires_at"]).await?;

    let columns = vec![
        text("username").primary_key().take(),
        big_integer("at"),
        text("actor"),
        text("reason"),
    ];
    schema.table("suspensions", columns).await
}

async fn create_ledger(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![
        serial_id(),
        big_integer("at"),
        text("kind"),
        text_null("source").unique_key().take(),
        text("username"),
        text("consumer_key"),
        text("gateway_name"),
        text("serial"),
        text("subject"),
        big_integer("not_before"),
        big_integer("not_after"),
        text("user_address"),
        text("gateway_address"),
        text("actor"),
        text("detail"),
    ];
    schema.table("ledger", columns).await?;
    // Before the others: between equal indexes SQLite takes the newest, and this is the least selective.
    schema.index("ledger", &["kind", "id", "at"]).await?;
    for columns in
        [&["username", "id"], &["consumer_key", "id"], &["serial", "id"], &["kind", "at"]]
    {
        schema.index("ledger", columns).await?;
    }

    let append_only = if schema.0.get_database_backend() == DbBackend::Postgres {
        "CREATE FUNCTION ledger_refuse_update() RETURNS trigger LANGUAGE plpgsql AS
           $$ BEGIN RAISE EXCEPTION 'the ledger is append-only'; END $$;
         CREATE TRIGGER ledger_append_only BEFORE UPDATE ON ledger
           FOR EACH STATEMENT EXECUTE FUNCTION ledger_refuse_update()"
    } else {
        "CREATE TRIGGER ledger_append_only BEFORE UPDATE ON ledger
           BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END"
    };
    schema.0.get_connection().execute_unprepared(append_only).await.map(drop)
}

async fn create_monitoring(schema: &Schema<'_>) -> Result<(), DbErr> {
    let columns = vec![text("consumer_key"), text("network"), big_integer("first_seen")];
    schema.table_with_key("gateway_networks", &["consumer_key", "network"], columns).await?;

    let columns =
        vec![text("consumer_key"), text("rule"), big_integer("start"), big_integer("count")];
    schema.table_with_key("tallies", &["consumer_key", "rule", "start"], columns).await?;
    schema.index("tallies", &["start"]).await?;

    let columns = vec![
        text("id").primary_key().take(),
        big_integer("at"),
        text("consumer_key"),
        text("rule"),
        text("summary"),
        boolean("delivered"),
    ];
    schema.table("findings", columns).await
}
