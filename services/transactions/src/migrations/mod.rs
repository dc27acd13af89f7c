//! The schema's history. A released migration is never edited: add another.

mod m0001_create;
mod m0002_ledger_fields;

use sea_orm_migration::prelude::*;

pub struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(m0001_create::Migration), Box::new(m0002_ledger_fields::Migration)]
    }

    fn migration_table_name() -> DynIden {
        "transactions_migrations".into_iden()
    }
}
