//! Shorthand for migrations. Released migrations call this, so what it creates must never change.
//!
//! A migration sends SQLite one statement at a time, and cannot use `SchemaManager::has_table` or its
//! kin, which do not work through sea-orm's proxy.

use sea_orm_migration::prelude::*;

pub struct Schema<'a>(pub &'a SchemaManager<'a>);

impl Schema<'_> {
    pub async fn table(&self, name: &'static str, columns: Vec<ColumnDef>) -> Result<(), DbErr> {
        self.table_with_key(name, &[], columns).await
    }

    /// A table whose primary key has several columns.
    pub async fn table_with_key(
        &self,
        name: &'static str,
        key: &[&'static str],
        columns: Vec<ColumnDef>,
    ) -> Result<(), DbErr> {
        let mut table = Table::create();
        for column in columns {
            table.col(column);
        }
        if !key.is_empty() {
            table.primary_key(&mut index_on(key));
        }
        self.0.create_table(table.table(name).take()).await
    }

    pub async fn index(&self, table: &'static str, columns: &[&'static str]) -> Result<(), DbErr> {
        let name = format!("{table}_by_{}", columns.join("_"));
        self.0.create_index(index_on(columns).name(name).table(table).take()).await
    }
}

fn index_on(columns: &[&'static str]) -> IndexCreateStatement {
    let mut index = Index::create();
    for column in columns {
        index.col(*column);
    }
    index
}

/// A row id that only grows.
pub fn serial_id() -> ColumnDef {
    ColumnDef::new("id").big_integer().not_null().auto_increment().primary_key().take()
}
