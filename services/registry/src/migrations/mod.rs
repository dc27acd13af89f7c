//! The schema's history. A released migration is never edited: add another.

mod m0001_create;
mod m0002_settings;
mod m0003_roles;
mod m0004_requests;

use sea_orm_migration::prelude::*;

pub struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![
            Box::new(m0001_create::Migration),
            Box::new(m0002_settings::Migration),
            Box::new(m0003_roles::Migration),
            Box::new(m0004_requests::Migration),
        ]
    }

    fn migration_table_name() -> DynIden {
        "registry_migrations".into_iden()
    }
}
