//! The schema's history. A released migration is never edited: add another.

mod m0001_create;
mod m0002_ledger_fields;
mod m0003_directory;
mod m0004_clusters;
mod m0005_personal;
mod m0006_seals;
mod m0007_directory_users;
mod m0008_revocations;
mod m0009_notices;
mod m0010_shared_accounts;

use sea_orm::DbBackend;
use sea_orm_migration::prelude::*;

pub struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![
            Box::new(m0001_create::Migration),
            Box::new(m0002_ledger_fields::Migration),
            Box::new(m0003_directory::Migration),
            Box::new(m0004_clusters::Migration),
            Box::new(m0005_personal::Migration),
            Box::new(m0006_seals::Migration),
            Box::new(m0007_directory_users::Migration),
            Box::new(m0008_revocations::Migration),
            Box::new(m0009_notices::Migration),
            Box::new(m0010_shared_accounts::Migration),
        ]
    }

    fn migration_table_name() -> DynIden {
        "transactions_migrations".into_iden()
    }
}

/// The statements that let a migration fill in a new column of the ledger, and then forbid it again.
fn ledger_lock(backend: DbBackend) -> (&'static str, &'static str) {
    if backend == DbBackend::Postgres {
        (
            "ALTER TABLE ledger DISABLE TRIGGER ledger_append_only",
            "ALTER TABLE ledger ENABLE TRIGGER ledger_append_only",
        )
    } else {
        let create = "CREATE TRIGGER ledger_append_only BEFORE UPDATE ON ledger
                BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END";
        ("DROP TRIGGER ledger_append_only", create)
    }
}
