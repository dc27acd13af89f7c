//! The schema's history. A released migration is never edited: add another.

mod m0001_create;
mod m0002_ledger_fields;
mod m0003_directory;

use sea_orm_migration::prelude::*;

pub struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![
            Box::new(m0001_create::Migration),
            Box::new(m0002_ledger_fields::Migration),
            Box::new(m0003_directory::Migration),
        ]
    }

    fn migration_table_name() -> DynIden {
        "transactions_migrations".into_iden()
    }
}
