//! Reading the ledger.

use futures_util::{StreamExt, TryStreamExt, stream};
use gatepass_database::ServiceError;
use gatepass_model::{
    paging::{MAX_PAGE_SIZE, Page},
    time::DAY,
};
use gatepass_proto::{
    Fault,
    transactions::{
        EntryKind, LedgerEntry, QueryLedgerRequest, QueryLedgerResponse, count_by_day_response::Day,
    },
};
use sea_orm::{Condition, QueryOrder, QuerySelect, entity::prelude::*};

use super::normal_serial;
use crate::{
    Transactions,
    tables::entry::{Column, Entity, Model},
};

/// Fewer than either database has connections.
const DAYS_AT_ONCE: usize = 3;

impl Transactions {
    pub async fn query_ledger(
        &self,
        request: QueryLedgerRequest,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let QueryLedgerRequest { since, until, .. } = request;
        let only_dates = (since, until) != (0, 0)
            && request.kind() == EntryKind::Unspecified
            && request.consumer_keys.is_empty()
            && [&request.username, &request.serial].iter().all(|text| text.trim().is_empty());
        let mut filters = filters(request)?;
        if only_dates {
            filters = Column::Id.is_in(self.newest_ids(&filters, &page).await?).into();
        }
        self.ledger_page(filters, &page).await
    }

    /// Every index that holds the time begins with the kind. So asking for each kind in turn reads
    /// only an index, where asking once would read the table.
    async fn newest_ids(&self, filters: &Condition, page: &Page) -> Result<Vec<i64>, DbErr> {
        let mut ids = Vec::new();
        for kind in EntryKind::ALL {
            let of_kind = on_page(filters.clone().add(Column::Kind.eq(kind.label())), page);
            let of_kind = of_kind.select_only().column(Column::Id).into_tuple::<i64>();
            ids.extend(of_kind.all(self.database.reader()).await?);
        }
        Ok(ids)
    }

    pub(crate) async fn ledger_page(
        &self,
        filters: Condition,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let mut rows = on_page(filters, page).all(self.database.reader()).await?;
        let next_page_token = page.finish(&mut rows, |row| row.id);
        Ok(QueryLedgerResponse {
            entries: rows.into_iter().map(LedgerEntry::from).collect(),
            next_page_token,
        })
    }

    pub async fn count_by_day(&self, days: u32) -> Result<Vec<Day>, ServiceError> {
        if !(1..=366).contains(&days) {
            return Err(Fault::invalid("days", "Ask for 1 to 366 days.").into());
        }
        // Counting a range of the index is far quicker than grouping by a computed day.
        let count = |start: i64, kinds: &[EntryKind]| {
            let kinds = Column::Kind.is_in(kinds.iter().map(|kind| kind.label()));
            Entity::find()
                .filter(kinds)
                .filter(Column::At.between(start, start + DAY - 1))
                .count(self.database.reader())
        };
        let today = self.clock.now() / DAY;
        let counts = stream::iter(today + 1 - i64::from(days)..=today).map(|day| async move {
            let start = day * DAY;
            let issued = count(start, &[EntryKind::Issued, EntryKind::SshIssued]).await?;
            let failed = count(start, &[EntryKind::FailedSignIn, EntryKind::Unfinished]).await?;
            Ok(Day { start, issued, failed })
        });
        counts.buffered(DAYS_AT_ONCE).try_collect().await
    }
}

fn on_page(filters: Condition, page: &Page) -> Select<Entity> {
    let older = Entity::find().filter(filters).filter(Column::Id.lt(page.before));
    older.order_by_desc(Column::Id).limit(page.rows_to_read())
}

fn filters(request: QueryLedgerRequest) -> Result<Condition, Fault> {
    let kind = request.kind();
    let QueryLedgerRequest { username, consumer_keys, serial, since, until, id, .. } = request;
    let (username, serial) =
        (username.trim(), (!serial.trim().is_empty()).then(|| normal_serial(&serial)));
    if serial.as_ref().is_some_and(|serial| !serial.bytes().all(|byte| byte.is_ascii_hexdigit())) {
        return Err(Fault::invalid(
            "serial",
            "A serial number is hexadecimal, such as 0A:3F or a3f.",
        ));
    }
    if username.contains(char::is_control) {
        return Err(Fault::invalid("username", "A user name cannot hold a control character."));
    }
    if consumer_keys.len() > MAX_PAGE_SIZE as usize
        || consumer_keys.iter().any(|key| key.contains(char::is_control))
    {
        return Err(Fault::invalid(
            "gateway",
            "Name at most 500 gateways, each by its consumer key.",
        ));
    }
    Ok(Condition::all()
        .add_option((!username.is_empty()).then(|| Column::Username.eq(username)))
        .add_option((!consumer_keys.is_empty()).then(|| Column::ConsumerKey.is_in(consumer_keys)))
        .add_option(serial.map(|serial| Column::Serial.eq(serial)))
        .add_option((kind != EntryKind::Unspecified).then(|| Column::Kind.eq(kind.label())))
        .add_option((id != 0).then(|| Column::Id.eq(id)))
        .add_option((since != 0).then(|| Column::At.gte(since)))
        .add_option((until != 0).then(|| Column::At.lt(until))))
}

impl From<Model> for LedgerEntry {
    fn from(row: Model) -> Self {
        Self {
            id: row.id,
            at: row.at,
            kind: row.kind.parse::<EntryKind>().unwrap_or_default().into(),
            username: row.username,
            consumer_key: row.consumer_key,
            gateway_name: row.gateway_name,
            serial: row.serial,
            subject: row.subject,
            not_before: row.not_before,
            not_after: row.not_after,
            user_address: row.user_address,
            gateway_address: row.gateway_address,
            actor: row.actor,
            detail: row.detail,
        }
    }
}
