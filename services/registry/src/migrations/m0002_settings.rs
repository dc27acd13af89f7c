//! Moves a gateway's settings into one column of JSON, so that a new setting needs no migration.

use sea_orm::{ConnectionTrait, DbBackend};
use sea_orm_migration::prelude::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

const OLD_COLUMNS: [&str; 11] = [
    "max_lifetime_seconds",
    "callback_origins",
    "refuse_sha1",
    "proxy_limited",
    "redirect_uris",
    "renewal_days",
    "ssh",
    "ssh_source_address",
    "ssh_force_command",
    "ssh_permit_pty",
    "ssh_permit_forwarding",
];

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let db = manager.get_connection();
        let is_postgres = manager.get_database_backend() == DbBackend::Postgres;
        let object = if is_postgres { "json_build_object" } else { "json_object" };
        let flag = |column| {
            if is_postgres {
                format!("to_json({column})")
            } else {
                format!("json(iif({column}, 'true', 'false'))")
            }
        };
        // A list has one URL to a line. Quoting it as JSON writes each line break as `\n`, and the
        // only other escapes that a URL can need are `\\` and `\"`.
        let list = |column| {
            let items = if is_postgres {
                format!("to_json(string_to_array({column}, chr(10)))")
            } else {
                format!(
                    r#"'[' || replace(replace(json_quote({column}), '\\', '\u005c'), '\n', '","') || ']'"#
                )
            };
            let list = format!("CASE {column} WHEN '' THEN '[]' ELSE {items} END");
            if is_postgres { list } else { format!("json({list})") }
        };
        let settings = format!(
            "{object}(
                'terms', {object}(
                    'max_lifetime', nullif(max_lifetime_seconds, 0), 'proxy_limited', {}, 'renewal_days', renewal_days,
                    'ssh', {object}(
                        'enabled', {}, 'source_address', nullif(ssh_source_address, ''),
                        'force_command', nullif(ssh_force_command, ''), 'permit_pty', {}, 'permit_forwarding', {})),
                'callback_origins', {}, 'refuse_sha1', {}, 'redirect_uris', {})",
            flag("proxy_limited"),
            flag("ssh"),
            flag("ssh_permit_pty"),
            flag("ssh_permit_forwarding"),
            list("callback_origins"),
            flag("refuse_sha1"),
            list("redirect_uris"),
        );
        db.execute_unprepared("ALTER TABLE clients ADD COLUMN settings text NOT NULL DEFAULT ''")
            .await?;
        db.execute_unprepared(&format!("UPDATE clients SET settings = CAST({settings} AS text)"))
            .await?;
        for column in OLD_COLUMNS {
            db.execute_unprepared(&format!("ALTER TABLE clients DROP COLUMN {column}")).await?;
        }
        Ok(())
    }
}
