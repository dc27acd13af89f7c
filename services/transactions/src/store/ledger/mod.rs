//! The append-only record of credentials, grants, denials, failures and staff actions.

mod hashes;
mod search;
mod table;

use gatepass_database::{DbTransaction, delete_in_batches, insert, insert_new};
use gatepass_model::{
    Username,
    ledger::{ClientRef, Entry, EntryKind, IssuedCertificate, Parties},
};
use sea_orm::{
    ActiveValue::Set, Condition, DbBackend, QueryOrder, QuerySelect, entity::prelude::*,
    sea_query::all,
};
pub use search::Search;
use table::{Column, Entity};

pub struct Ledger<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Ledger<'_, C> {
    /// Whether this name has signed in before. Until then it could be a password, and is not kept.
    pub async fn knows(&self, username: &Username) -> Result<bool, DbErr> {
        let any = Entity::find()
            .select_only()
            .column(Column::Id)
            .filter(Column::Username.eq(&**username));
        Ok(any.into_tuple::<i64>().one(self.0).await?.is_some())
    }

    /// Gives 0 if there is no entry.
    pub async fn newest_id(&self) -> Result<i64, DbErr> {
        self.last_id(Condition::all()).await
    }

    /// The last entry under this name from before `time`, or 0.
    pub async fn last_id_before(&self, username: &Username, time: i64) -> Result<i64, DbErr> {
        self.last_id(all![Column::Username.eq(&**username), Column::At.lt(time)]).await
    }

    pub async fn delete_before(&self, time: i64) -> Result<(), DbErr> {
        // Naming the kinds lets the database use the index on (kind, at).
        let old = all![of_kinds(EntryKind::ALL), Column::At.lt(time)];
        delete_in_batches::<Entity>(self.0, Column::Id, old).await
    }

    async fn last_id(&self, which: Condition) -> Result<i64, DbErr> {
        let ids = Entity::find().select_only().column(Column::Id).filter(which);
        Ok(ids.order_by_desc(Column::Id).into_tuple().one(self.0).await?.unwrap_or(0))
    }
}

impl Ledger<'_, DbTransaction> {
    pub async fn append(&self, entry: Entry) -> Result<(), DbErr> {
        insert(self.0, table::row(entry, None)).await
    }

    pub async fn append_all(&self, entries: Vec<Entry>) -> Result<(), DbErr> {
        let rows = entries.into_iter().map(|entry| table::row(entry, None));
        Entity::insert_many(rows).exec_without_returning(self.0).await.map(drop)
    }

    /// Later entries follow this id. On PostgreSQL, only the table's owner may do it.
    pub async fn append_as(&self, id: i64, entry: Entry) -> Result<(), DbErr> {
        insert(self.0, table::ActiveModel { id: Set(id), ..table::row(entry, None) }).await?;
        if self.0.get_database_backend() == DbBackend::Postgres {
            let restart = format!("SELECT setval(pg_get_serial_sequence('ledger', 'id'), {id})");
            self.0.execute_unprepared(&restart).await?;
        }
        Ok(())
    }

    pub async fn append_for_id(&self, entry: Entry) -> Result<i64, DbErr> {
        Ok(Entity::insert(table::row(entry, None)).exec(self.0).await?.last_insert_id)
    }

    /// False means that the entry from this `source` has been written already.
    pub async fn append_once(&self, source: &str, entry: Entry) -> Result<bool, DbErr> {
        insert_new(self.0, table::row(entry, Some(source))).await
    }

    /// Writes an attempt's certificate, and says whether the ledger has it as delivered. On a
    /// repeated call the first entry stands, and so does its answer.
    pub async fn append_certificate(
        &self,
        attempt_id: &str,
        certificate: IssuedCertificate,
        mut parties: Parties,
        deliver: bool,
        now: i64,
    ) -> Result<bool, DbErr> {
        let IssuedCertificate { credential, ca, gateway_name, detail, .. } = certificate;
        parties.gateway =
            parties.gateway.map(|gateway| ClientRef { name: gateway_name, ..gateway });
        let entry = if deliver {
            Entry::new(now, EntryKind::Issued, parties, detail)
        } else {
            Entry::new(
                now,
                EntryKind::Unfinished,
                parties,
                detail + " It could no longer be delivered.",
            )
        };
        if self.append_once(attempt_id, Entry { ca, credential: Some(credential), ..entry }).await?
        {
            return Ok(deliver);
        }
        let first = Entity::find()
            .filter(all![Column::Source.eq(attempt_id), of_kinds(&[EntryKind::Issued])]);
        Ok(first.one(self.0).await?.is_some())
    }
}

fn of_kinds(kinds: &[EntryKind]) -> Expr {
    Column::Kind.is_in(kinds.iter().map(|kind| kind.label()))
}
