//! The append-only record of certificates, denials, failures and staff actions.

use gatepass_proto::{
    Fault,
    transactions::{
        EntryKind, IssuedCertificate, LedgerEntry, QueryLedgerRequest, QueryLedgerResponse,
        count_by_day_response::Day, record_staff_actions_request::Action,
    },
};
use gatepass_runtime::{
    clock::DAY,
    database::{DbTransaction, ServiceError, insert, insert_new},
    paging::{MAX_PAGE_SIZE, Page},
};
use sea_orm::{
    ActiveValue::NotSet, Condition, IntoActiveModel, QueryOrder, QuerySelect, entity::prelude::*,
};

use crate::{
    Transactions, grants,
    tables::{
        entry::{ActiveModel, Column, Entity, Model},
        grant, transaction,
    },
};

/// Seconds by which our clock may be ahead of the registry's.
const REVOCATION_MARGIN: i64 = 60;

impl Transactions {
    pub async fn query_ledger(
        &self,
        request: QueryLedgerRequest,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let page = Page::new(request.page_size, &request.page_token)?;
        self.ledger_page(filters(request)?, &page).await
    }

    pub(crate) async fn ledger_page(
        &self,
        filters: Condition,
        page: &Page,
    ) -> Result<QueryLedgerResponse, ServiceError> {
        let mut rows = Entity::find()
            .filter(filters)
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
            let issued = count(start, &[EntryKind::Issued, EntryKind::SshIssued]).await?;
            let failed = count(start, &[EntryKind::FailedSignIn, EntryKind::Unfinished]).await?;
            counts.push(Day { start, issued, failed });
        }
        Ok(counts)
    }

    pub async fn record_staff_actions(&self, actions: Vec<Action>) -> Result<(), ServiceError> {
        let db = self.database.write_many().await?;
        for Action { id, at, actor, consumer_key, gateway_name, detail, ends_grants } in actions {
            let its_grants = Condition::all()
                .add(grant::Column::ConsumerKey.eq(&consumer_key))
                .add(grant::Column::CreatedAt.lte(at + REVOCATION_MARGIN));
            let entry = Model {
                source: Some(id),
                at,
                actor: actor.clone(),
                consumer_key,
                gateway_name,
                detail,
                ..Model::default()
            };
            if insert_new(&db, entry.of_kind(EntryKind::StaffAction)).await? && ends_grants {
                grants::end(&db, its_grants, self.clock.now(), &actor, "the gateway was revoked")
                    .await?;
            }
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

    pub(crate) async fn append(self, db: &DbTransaction, kind: EntryKind) -> Result<(), DbErr> {
        insert(db, self.of_kind(kind)).await
    }

    pub(crate) async fn append_for_id(
        self,
        db: &DbTransaction,
        kind: EntryKind,
    ) -> Result<i64, DbErr> {
        Ok(Entity::insert(self.of_kind(kind)).exec(db).await?.last_insert_id)
    }

    /// Writes an attempt's certificate once, and says whether this call wrote it as delivered.
    pub(crate) async fn append_certificate(
        self,
        db: &DbTransaction,
        attempt_id: &str,
        certificate: IssuedCertificate,
        deliver: bool,
    ) -> Result<bool, DbErr> {
        let IssuedCertificate {
            serial,
            subject,
            not_before,
            not_after,
            gateway_name,
            mut detail,
            ..
        } = certificate;
        if !deliver {
            detail.push_str(" It could no longer be delivered.");
        }
        let kind = if deliver { EntryKind::Issued } else { EntryKind::Unfinished };
        let (source, serial) = (Some(attempt_id.to_owned()), normal_serial(&serial));
        let entry =
            Self { source, gateway_name, serial, subject, not_before, not_after, detail, ..self };
        Ok(insert_new(db, entry.of_kind(kind)).await? && deliver)
    }

    pub(crate) async fn was_issued(db: &DbTransaction, attempt_id: &str) -> Result<bool, DbErr> {
        let entry = Entity::find().filter(Column::Source.eq(attempt_id)).one(db).await?;
        Ok(entry.is_some_and(|entry| entry.kind == EntryKind::Issued.label()))
    }

    fn of_kind(self, kind: EntryKind) -> ActiveModel {
        ActiveModel {
            id: NotSet,
            ..Self { kind: kind.label().to_owned(), ..self }.into_active_model()
        }
    }
}

/// Whether a CA has accepted this name before. Until then it could be a password, and is not kept.
pub(crate) async fn knows_user(db: &DbTransaction, username: &str) -> Result<bool, DbErr> {
    let any = Entity::find().select_only().column(Column::Id).filter(Column::Username.eq(username));
    Ok(any.into_tuple::<i64>().one(db).await?.is_some())
}

/// Upper-case hexadecimal in whole bytes, as OpenSSL prints it.
fn normal_serial(serial: &str) -> String {
    let digits = serial.to_ascii_uppercase().replace(|c: char| c == ':' || c.is_whitespace(), "");
    let digits =
        digits.trim_start_matches("SERIAL=").trim_start_matches("0X").trim_start_matches('0');
    format!("{digits:0>width$}", width = digits.len().max(1).next_multiple_of(2))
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
