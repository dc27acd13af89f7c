//! The append-only record of certificates, denials, failures and staff actions.

mod search;

use gatepass_database::{DbTransaction, ServiceError, insert, insert_new};
use gatepass_proto::transactions::{
    EntryKind, IssuedCertificate, record_staff_actions_request::Action,
};
use sea_orm::{ActiveValue::NotSet, Condition, IntoActiveModel, QuerySelect, entity::prelude::*};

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
