//! Gives the ledger fields for what its entries said only in prose, and lets a grant keep the
//! refresh tokens that are still good.

use sea_orm::{ConnectionTrait, DbBackend};
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let backend = manager.get_database_backend();
        let (blob, find) =
            if backend == DbBackend::Postgres { ("bytea", "strpos") } else { ("blob", "instr") };
        let (unlock, lock) = super::ledger_lock(backend);
        let statements = [
            "ALTER TABLE ledger ADD COLUMN grant_id text",
            "ALTER TABLE ledger ADD COLUMN ca text",
            "ALTER TABLE ledger ADD COLUMN method text",
            "ALTER TABLE attempts ADD COLUMN grant_id text",
            "ALTER TABLE attempts ADD COLUMN method text",
            "ALTER TABLE grants ADD COLUMN method text",
            &format!("ALTER TABLE grants ADD COLUMN used_refresh_tokens {blob}"),
            "ALTER TABLE access_tokens ADD COLUMN spent text NOT NULL DEFAULT ''",
            "UPDATE access_tokens SET spent = '[ssh]' WHERE ssh_taken",
            "ALTER TABLE access_tokens DROP COLUMN ssh_taken",
            "CREATE INDEX access_tokens_by_grant_id_expires_at ON access_tokens (grant_id, expires_at)",
            unlock,
            &fill_from_prose(find),
            "CREATE INDEX ledger_by_grant_id_id ON ledger (grant_id, id) WHERE grant_id IS NOT NULL",
            &format!(
                "UPDATE ledger SET method = {} WHERE grant_id IS NOT NULL AND kind <> 'granted'",
                method_of("ledger.grant_id")
            ),
            &format!("UPDATE grants SET method = {}", method_of("grants.id")),
            lock,
        ];
        for statement in statements {
            manager.get_connection().execute_unprepared(statement).await?;
        }
        Ok(())
    }
}

/// Reasons and forced commands are people's own text, so each pattern is tied to a kind of entry and
/// to one end of its sentence. `find` is the function that gives a substring's position.
fn fill_from_prose(find: &str) -> String {
    let id = "_".repeat(32);
    let text = "replace(detail, ' It could no longer be delivered.', '')";
    let has_certificate = "kind IN ('issued', 'unfinished') AND detail LIKE 'Signed by %'";
    let has_sign_in = format!("(kind = 'granted' OR {has_certificate})");
    // Trimming every character but the space leaves all that comes before the last word.
    let last_word = format!("substr({text}, length(rtrim({text}, replace({text}, ' ', ''))) + 1)");
    format!(
        "UPDATE ledger SET
            grant_id = CASE
                WHEN kind IN ('granted', 'grant_ended') AND detail LIKE 'Grant {id} %' THEN substr(detail, 7, 32)
                WHEN (kind = 'ssh_issued' OR {has_certificate}) AND {text} LIKE '% Grant {id}.'
                    THEN substr({text}, length({text}) - 32, 32) END,
            ca = CASE
                WHEN {has_certificate} AND detail LIKE 'Signed by the built-in CA.%' THEN 'builtin'
                WHEN {has_certificate} THEN substr(detail, 11, {find}(detail || '. ', '. ') - 11)
                WHEN kind = 'unfinished' AND detail LIKE 'the built-in CA signed %' THEN 'builtin'
                WHEN kind = 'unfinished' AND (detail LIKE '%:% was sent the request%' OR detail LIKE '%:% signed %, which was not%' OR detail LIKE '%:% signed %, but no proxy%')
                    THEN substr(detail, 1, {find}(detail, ' ') - 1) END,
            method = CASE
                WHEN kind = 'failed_sign_in' AND detail = '' THEN 'password'
                WHEN {has_sign_in} AND {text} LIKE '%. By password.' THEN 'password'
                WHEN {has_sign_in} AND {text} LIKE '%. As % at https://%.'
                    THEN 'oidc:' || substr({last_word}, 1, length({last_word}) - 1) END
        WHERE kind NOT IN ('denied', 'staff_action')"
    )
}

fn method_of(grant_id: &str) -> String {
    // The empty suffix keeps SQLite from searching by kind, which would read every grant's entry.
    format!(
        "(SELECT made.method FROM ledger made WHERE made.grant_id = {grant_id} AND made.kind || '' = 'granted' LIMIT 1)"
    )
}
