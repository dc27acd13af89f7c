//! The hashes that checkpoints sign.

use gatepass_database::wait_for_writers;
use gatepass_proto::transactions::EntryHash;
use gatepass_secrets::token;
use sea_orm::{Iterable, QueryOrder, QuerySelect, entity::prelude::*};

use super::{
    Ledger,
    table::{Column, Entity, Model},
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
        rows.all(self.0)
            .await?
            .iter()
            .map(|row| Ok(EntryHash { id: row.id, at: row.at, hash: hash(row)? }))
            .collect()
    }
}

/// Checkpoints store this, so it must never change. A null column is left out, which lets a
/// migration add one. No migration may change or rename what an entry has.
fn hash(row: &Model) -> Result<Vec<u8>, DbErr> {
    let mut content = Vec::with_capacity(1024);
    for column in Column::iter() {
        let value = match row.get(column) {
            Value::BigInt(Some(number)) => number.to_string(),
            Value::String(Some(text)) => text,
            Value::BigInt(None) | Value::String(None) => continue,
            _ => {
                return Err(DbErr::Type(format!(
                    "the ledger's {} cannot be hashed",
                    column.as_str()
                )));
            }
        };
        for part in [column.as_str(), &value] {
            content.extend_from_slice(&(part.len() as u64).to_be_bytes());
            content.extend_from_slice(part.as_bytes());
        }
    }
    Ok(token::hash(content))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_an_entry_never_changes() {
        let row = Model {
            id: 1,
            at: 2,
            kind: "issued".into(),
            ca: Some("builtin".into()),
            ..Model::default()
        };
        assert_eq!(hash(&row).unwrap()[..8], [193, 135, 31, 72, 254, 113, 206, 19]);
    }
}
