//! Reading the ledger.

use std::{cmp::Reverse, collections::HashMap};

use gatepass_model::{ClusterId, GrantId, Invalid, Username, ledger::EntryKind, paging::Page};
use gatepass_proto::{
    convert::or_empty,
    transactions::{GrantUse, QueryLedgerResponse},
};
use gatepass_store::ServiceError;
use sea_orm::{Condition, QueryOrder, QuerySelect, entity::prelude::*, sea_query::all};

use super::{
    Ledger, of_kinds,
    table::{Column, Entity, Model, normal_serial},
};
use crate::store::{StoredGrant, Tenure};

/// An entry must match every part that is set.
#[derive(Default)]
pub struct Search {
    pub id: Option<i64>,
    /// The user, or the shared account that they acted as.
    pub username: Option<Username>,
    /// Only the shared account, in lower case.
    pub run_as: Option<String>,
    /// Consumer keys, as they were typed.
    pub gateways: Vec<String>,
    pub grant: Option<GrantId>,
    pub cluster: Option<ClusterId>,
    /// As it was typed.
    pub serial: Option<String>,
    pub kinds: Vec<EntryKind>,
    pub since: Option<i64>,
    pub until: Option<i64>,
}

impl<C: ConnectionTrait> Ledger<'_, C> {
    pub async fn search(
        &self,
        mut search: Search,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let dates = Condition::all()
            .add_option(search.since.map(|since| Column::At.gte(since)))
            .add_option(search.until.map(|until| Column::At.lt(until)));
        if let Some(name) = search.username.take() {
            let either = [all![Column::Username.eq(&*name)], all![Column::RunAs.eq(name.folded())]];
            return self.search_each(either, search.other_filters()?.add(dates), page).await;
        }
        let filters = match search.other_filters()? {
            others if others.is_empty() && !dates.is_empty() => {
                Column::Id.is_in(self.newest_ids(&dates, page).await?).into()
            }
            others => others.add(dates),
        };
        Ok(finish(on_page(filters, page).all(self.0).await?, page))
    }

    /// Searches only these parts.
    pub async fn search_within(
        &self,
        tenures: Vec<Tenure>,
        search: Search,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let within = |Tenure { username, after, last }| {
            all![Column::Username.eq(username), Column::Id.gt(after)]
                .add_option(last.map(|last| Column::Id.lte(last)))
        };
        let parts: Vec<_> = tenures.into_iter().map(within).collect();
        self.search_each(parts, search.other_filters()?, page).await
    }

    /// Searches only what was done as one of these shared accounts.
    pub async fn search_as(
        &self,
        accounts: &[String],
        search: Search,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let parts: Vec<_> = accounts.iter().map(|name| all![Column::RunAs.eq(name)]).collect();
        self.search_each(parts, search.other_filters()?, page).await
    }

    /// Says of each grant where it was approved, and when and from where it last got a credential.
    pub async fn uses(&self, grants: &[StoredGrant]) -> Result<HashMap<String, GrantUse>, DbErr> {
        let of_grants =
            Entity::find().filter(Column::GrantId.is_in(grants.iter().map(|it| &*it.grant.id)));
        let newest = of_grants.select_only().expr(Column::Id.max()).group_by(Column::GrantId);
        let ids: Vec<i64> = newest.into_tuple().all(self.0).await?;
        let mut last = Entity::find().filter(Column::Id.is_in(ids)).all(self.0).await?;
        for row in &mut last {
            // Now and then the newest entry is about something else.
            if row.serial.is_empty() && row.kind != EntryKind::Granted.label() {
                let issued = Entity::find()
                    .filter(all![Column::GrantId.eq(row.grant_id.clone()), Column::Serial.ne("")]);
                *row = issued.order_by_desc(Column::Id).one(self.0).await?.unwrap_or_default();
            }
        }
        let issued = last.iter().filter(|row| !row.serial.is_empty());
        let by_grant: HashMap<_, _> = issued.map(|row| (row.grant_id.as_deref(), row)).collect();
        let use_of = |stored: &StoredGrant| {
            let last = by_grant.get(&Some(&*stored.grant.id));
            let (last_used_at, last_address) =
                last.map(|row| (row.at, row.gateway_address.clone())).unwrap_or_default();
            (
                stored.grant.id.to_string(),
                GrantUse {
                    user_address: or_empty(stored.parties.user_address),
                    last_used_at,
                    last_address,
                },
            )
        };
        Ok(grants.iter().map(use_of).collect())
    }

    /// Whether anyone has signed in under one of these names, or to act as it.
    pub async fn has_seen(&self, names: Vec<String>) -> Result<bool, DbErr> {
        for column in [Column::Username, Column::RunAs] {
            let theirs =
                all![column.is_in(&names), Column::Kind.ne(EntryKind::StaffAction.label())];
            if Entity::find().filter(theirs).one(self.0).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Counts the entries from `since` until just before `until`.
    pub async fn count(&self, kinds: &[EntryKind], since: i64, until: i64) -> Result<u64, DbErr> {
        Entity::find()
            .filter(of_kinds(kinds))
            .filter(Column::At.between(since, until - 1))
            .count(self.0)
            .await
    }

    /// One query for all the parts would not use the indexes on names.
    async fn search_each(
        &self,
        parts: impl IntoIterator<Item = Condition>,
        filters: Condition,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let mut rows = Vec::new();
        for part in parts {
            rows.extend(on_page(part.add(filters.clone()), page).all(self.0).await?);
        }
        rows.sort_by_key(|row| Reverse(row.id));
        rows.dedup_by_key(|row| row.id);
        rows.truncate(usize::try_from(page.rows_to_read()).unwrap_or(usize::MAX));
        Ok(finish(rows, page))
    }

    /// Every index that holds the time begins with the kind. So asking for each kind in turn reads
    /// only an index, where asking once would read the table.
    async fn newest_ids(&self, dates: &Condition, page: &Page) -> Result<Vec<i64>, DbErr> {
        let mut ids = Vec::new();
        for kind in EntryKind::ALL {
            let of_kind = on_page(dates.clone().add(Column::Kind.eq(kind.label())), page);
            ids.extend(
                of_kind.select_only().column(Column::Id).into_tuple::<i64>().all(self.0).await?,
            );
        }
        Ok(ids)
    }
}

impl Search {
    fn other_filters(self) -> Result<Condition, Invalid> {
        // sshd logs a serial in decimal.
        let of_ssh =
            self.serial.as_deref().and_then(|typed| gatepass_model::serial::parse(typed).ok());
        let serial = self.serial.as_deref().map(normal_serial);
        if of_ssh.is_none()
            && serial
                .as_ref()
                .is_some_and(|serial| !serial.bytes().all(|byte| byte.is_ascii_hexdigit()))
        {
            return Err(Invalid::new(
                "serial",
                "A serial number is hexadecimal, such as 0A:3F or a3f, or in decimal as sshd logs it.",
            ));
        }
        Ok(Condition::all()
            .add_option(self.id.map(|id| Column::Id.eq(id)))
            .add_option(self.run_as.map(|name| Column::RunAs.eq(name)))
            .add_option(
                (!self.gateways.is_empty()).then(|| Column::ConsumerKey.is_in(self.gateways)),
            )
            .add_option(self.grant.map(|id| Column::GrantId.eq(&*id)))
            .add_option(self.cluster.map(|id| Column::Cluster.eq(&*id)))
            .add_option(serial.map(|serial| {
                Column::Serial.is_in(of_ssh.map(|it| format!("{it:X}")).into_iter().chain([serial]))
            }))
            .add_option((!self.kinds.is_empty()).then(|| of_kinds(&self.kinds))))
    }
}

fn on_page(filters: Condition, page: &Page) -> Select<Entity> {
    let older = Entity::find().filter(filters).filter(Column::Id.lt(page.before));
    older.order_by_desc(Column::Id).limit(page.rows_to_read())
}

fn finish(mut rows: Vec<Model>, page: &Page) -> QueryLedgerResponse {
    let next_page_token = page.finish(&mut rows, |row| row.id);
    QueryLedgerResponse { entries: rows.into_iter().map(Into::into).collect(), next_page_token }
}
