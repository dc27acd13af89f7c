//! Ending grants, a batch at a time so that memory stays flat.

use gatepass_database::{DbTransaction, damaged};
use gatepass_model::{
    ConsumerKey,
    ledger::{Entry, EntryKind},
};
use gatepass_proto::transactions::user_notice::Event;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

use super::{
    Grants, Which, read, revocable,
    table::{Column, Entity, Model},
};
use crate::store::Ledger;

const BATCH: u16 = 250;

/// Which grants to end, and what the ledger says of it.
#[derive(Clone, Copy)]
pub struct Ending<'a> {
    pub which: &'a [Which<'a>],
    /// The member of staff who asked.
    pub actor: Option<&'a str>,
    /// If staff asked, the users are mailed this.
    pub why: &'a str,
    /// What staff typed, which only the ledger gets.
    pub note: &'a str,
}

impl<'a> Ending<'a> {
    pub fn new(which: &'a [Which<'a>], actor: Option<&'a str>, why: &'a str) -> Self {
        Self { which, actor, why, note: "" }
    }
}

impl<C: ConnectionTrait> Grants<'_, C> {
    /// Finds a client that has a grant to end.
    pub async fn any_client_to_end(&self, now: i64) -> Result<Option<ConsumerKey>, DbErr> {
        let keys =
            Entity::find().select_only().column(Column::ConsumerKey).filter(revocable(&[], now));
        let key = keys.order_by_asc(Column::ConsumerKey).into_tuple::<String>().one(self.0).await?;
        key.map(|key| key.parse().map_err(damaged)).transpose()
    }

    /// Gives a batch of those that have ended and are not in the log yet, each with the time until
    /// which that matters.
    pub(in crate::store) async fn unlogged(&self) -> Result<Vec<(String, i64)>, DbErr> {
        // SQLite uses a partial index only for its very words, and PostgreSQL only for its order.
        let unlogged =
            Entity::find().filter(Expr::cust("ended AND NOT logged")).order_by_asc(Column::Id);
        let rows = unlogged.select_only().columns([Column::Id, Column::RevocableUntil]);
        rows.limit(u64::from(BATCH)).into_tuple().all(self.0).await
    }

    pub(in crate::store) async fn mark_logged(&self, ids: &[String]) -> Result<(), DbErr> {
        let update = Entity::update_many().col_expr(Column::Logged, Expr::value(true));
        update.filter(Column::Id.is_in(ids)).exec(self.0).await.map(drop)
    }
}

impl Grants<'_, DbTransaction> {
    /// Ends all the matching grants within this commit, and counts them. It is for one user's at most.
    pub async fn end(
        &self,
        which: &[Which<'_>],
        actor: Option<&str>,
        why: &str,
        now: i64,
    ) -> Result<usize, DbErr> {
        let mut total = 0;
        loop {
            let (count, is_last) = self.end_batch(Ending::new(which, actor, why), now, now).await?;
            total += count;
            if is_last {
                return Ok(total);
            }
        }
    }

    /// Counts those that it ends, and says whether no more are left. It passes over only those that have
    /// `surely` run out, so that a clock which is ahead spares none.
    pub async fn end_batch(
        &self,
        Ending { which, actor, why, note }: Ending<'_>,
        now: i64,
        surely: i64,
    ) -> Result<(usize, bool), DbErr> {
        let found = Entity::find().select_only().column(Column::Id);
        let found = if let [Which::Gateway(key)] = which {
            // Only the index by client has this order. With `ended = false`, PostgreSQL could take
            // another, and read past all that have ended for each batch.
            let live = found.filter(Column::Ended.between(false, false));
            live.filter(Column::ConsumerKey.eq(&***key))
                .filter(Column::RevocableUntil.gt(surely))
                .order_by_asc(Column::Ended)
                .order_by_asc(Column::RevocableUntil)
        } else {
            found.filter(revocable(which, surely))
        };
        let ids: Vec<String> = found.limit(u64::from(BATCH)).into_tuple().all(self.0).await?;
        if ids.is_empty() {
            return Ok((0, true));
        }
        let is_last = ids.len() < BATCH.into();
        let update = Entity::update_many()
            .col_expr(Column::Ended, Expr::value(true))
            .col_expr(Column::Logged, Expr::value(false))
            .filter(Column::Id.is_in(ids))
            .filter(Column::Ended.eq(false));
        let entry = |row: Model| {
            let detail = format!("Grant {} ended: {why}{note}.", row.id);
            // One damaged row must not keep the others from ending.
            let parties = read(row).map(|stored| stored.parties).unwrap_or_default();
            let entry = Entry::new(now, EntryKind::GrantEnded, parties, detail);
            Entry { actor: actor.map(str::to_owned), ..entry }
        };
        let rows = update.exec_with_returning(self.0).await?;
        for row in rows.iter().filter(|_| actor.is_some()) {
            row.tell_user(self.0, Event::EndedByStaff, why, now).await?;
        }
        let entries: Vec<_> = rows.into_iter().map(entry).collect();
        let count = entries.len();
        Ledger(self.0).append_all(entries).await.map(|()| (count, is_last))
    }
}
