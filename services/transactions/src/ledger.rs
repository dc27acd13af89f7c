//! The append-only record of certificates, denials, failures and staff actions.

use gatepass_proto::{
    Fault,
    transactions::{
        EntryKind, LedgerEntry, QueryLedgerRequest, QueryLedgerResponse,
        count_by_day_response::Day, record_staff_actions_request::Action,
    },
};
use gatepass_runtime::{
    clock::DAY,
    database::{ServiceError, insert_new},
    paging::{MAX_PAGE_SIZE, Page},
};
use sea_orm::{
    ActiveValue::NotSet, Condition, DatabaseTransaction, IntoActiveModel, QueryOrder, QuerySelect,
    entity::prelude::*,
};

use crate::{
    Transactions,
    tables::{
        entry::{ActiveModel, Column, Entity, Model},
        transaction,
    },
};

impl Transactions {
    pub async fn query_ledger(
        &self,
        request: QueryLedgerRequest,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let mut rows = Entity::find()
            .filter(filters(request)?)
            .filter(Column::Id.lt(page.before))
            .order_by_desc(Column::Id)
            .limit(page.rows_to_read())
            .all(self.database.reader())
            .await?;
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
        let mut counts = Vec::new();
        for start in (today + 1 - i64::from(days)..=today).map(|day| day * DAY) {
            let issued = count(start, &[EntryKind::Issued]).await?;
            let failed = count(start, &[EntryKind::FailedSignIn, EntryKind::Unfinished]).await?;
            counts.push(Day { start, issued, failed });
        }
        Ok(counts)
    }

    pub async fn record_staff_actions(&self, actions: Vec<Action>) -> Result<(), ServiceError> {
        let db = self.database.write().await?;
        for Action { id, at, actor, consumer_key, gateway_name, detail, .. } in actions {
            let entry = Model {
                source: Some(id),
                at,
                actor,
                consumer_key,
                gateway_name,
                detail,
                ..Model::default()
            };
            entry.append(&db, EntryKind::StaffAction).await?;
        }
        Ok(db.commit().await?)
    }
}

impl Model {
    /// An entry with what a transaction knows of its gateway.
    pub(crate) fn about(row: &transaction::Model, at: i64) -> Self {
        Self {
            at,
            consumer_key: row.consumer_key.clone(),
            gateway_name: row.gateway_name.clone(),
            gateway_address: row.gateway_address.clone(),
            ..Self::default()
        }
    }

    pub(crate) async fn append(
        self,
        db: &DatabaseTransaction,
        kind: EntryKind,
    ) -> Result<(), DbErr> {
        let row = Self { kind: kind.label().to_owned(), ..self }.into_active_model();
        insert_new(db, ActiveModel { id: NotSet, ..row }).await.map(drop)
    }
}

/// Whether a CA has accepted this name before. Until then it could be a password, and is not kept.
pub(crate) async fn knows_user(db: &DatabaseTransaction, username: &str) -> Result<bool, DbErr> {
    let any = Entity::find().select_only().column(Column::Id).filter(Column::Username.eq(username));
    Ok(any.into_tuple::<i64>().one(db).await?.is_some())
}

/// Upper-case hexadecimal in whole bytes, as OpenSSL prints it.
pub(crate) fn normal_serial(serial: &str) -> String {
    let digits = serial.to_ascii_uppercase().replace(|c: char| c == ':' || c.is_whitespace(), "");
    let digits =
        digits.trim_start_matches("SERIAL=").trim_start_matches("0X").trim_start_matches('0');
    format!("{digits:0>width$}", width = digits.len().max(1).next_multiple_of(2))
}

fn filters(request: QueryLedgerRequest) -> Result<Condition, Fault> {
    let kind = request.kind();
    let QueryLedgerRequest { username, consumer_keys, serial, since, until, .. } = request;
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
