//! The hashes that checkpoints sign.

use gatepass_database::wait_for_writers;
use gatepass_proto::transactions::EntryHash;
use gatepass_secrets::token;
use sea_orm::{Iterable, QueryOrder, QuerySelect, QueryTrait, entity::prelude::*};

use super::{
    Ledger,
    table::{Column, Entity},
};

impl<C: ConnectionTrait> Ledger<'_, C> {
    /// No entry can appear later with an id below those given.
    pub async fn hashes_after(
        &self,
        after: Option<i64>,
        limit: u32,
    ) -> Result<Vec<EntryHash>, DbErr> {
        let newest = Entity::find().select_only().column(Column::Id).order_by_desc(Column::Id);
        let newest: Option<i64> = newest.into_tuple().one(self.0).await?;
        let Some(newest) = newest.filter(|&newest| Some(newest) > after) else {
            return Ok(Vec::new());
        };
        // An id is taken before its entry is committed, and commits do not keep that order.
        wait_for_writers(self.0, "ledger").await?;
        let range = Column::Id.between(after.map_or(i64::MIN, |id| id + 1), newest);
        let rows = Entity::find().filter(range).order_by_asc(Column::Id).limit(u64::from(limit));
        Ok(self.0.query_all(&rows.into_query()).await?.iter().map(read).collect())
    }
}

/// SQLite lets a writer put anything in any column. Such an entry must still be listed, as changed.
fn read(row: &QueryResult) -> EntryHash {
    let number = |column: Column| row.try_get::<i64>("", column.as_str());
    let value = |column: Column| {
        let value = match column.def().get_column_type() {
            ColumnType::BigInteger => number(column).map(|number| Some(number.to_string())),
            _ => row.try_get("", column.as_str()),
        };
        value.unwrap_or_else(|_| Some("\0of the wrong type".to_owned()))
    };
    EntryHash {
        id: number(Column::Id).unwrap_or(0),
        at: number(Column::At).unwrap_or(0),
        hash: hash(value),
    }
}

/// Checkpoints store this, so it must never change. A null column is left out, which lets a
/// migration add one. No migration may change or rename what an entry has.
fn hash(value_of: impl Fn(Column) -> Option<String>) -> Vec<u8> {
    let mut content = Vec::with_capacity(1024);
    for (column, value) in Column::iter().filter_map(|column| Some((column, value_of(column)?))) {
        for part in [column.as_str(), &value] {
            content.extend_from_slice(&(part.len() as u64).to_be_bytes());
            content.extend_from_slice(part.as_bytes());
        }
    }
    token::hash(content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_an_entry_never_changes() {
        let value = |column| match column {
            Column::Id => Some("1"),
            Column::At => Some("2"),
            Column::Kind => Some("issued"),
            Column::Ca => Some("builtin"),
            Column::NotBefore | Column::NotAfter => Some("0"),
            Column::Source | Column::GrantId | Column::Method | Column::Cluster | Column::RunAs => {
                None
            }
            _ => Some(""),
        };
        assert_eq!(
            hash(|column| value(column).map(str::to_owned))[..8],
            [193, 135, 31, 72, 254, 113, 206, 19]
        );
    }
}
