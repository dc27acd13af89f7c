use gatepass_model::ledger::{Entry, EntryKind};
use gatepass_proto::{convert::or_empty, transactions as pb};
use sea_orm::{ActiveValue::NotSet, entity::prelude::*};

/// A trigger refuses every UPDATE.
#[derive(Clone, Debug, Default, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "ledger")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub at: i64,
    pub kind: String,
    /// Set on entries that may be reported twice, so that they are written once.
    pub source: Option<String>,
    pub username: String,
    pub consumer_key: String,
    pub gateway_name: String,
    pub serial: String,
    pub subject: String,
    pub not_before: i64,
    pub not_after: i64,
    pub user_address: String,
    pub gateway_address: String,
    pub actor: String,
    pub detail: String,
    pub grant_id: Option<String>,
    pub ca: Option<String>,
    pub method: Option<String>,
    pub cluster: Option<String>,
    pub run_as: Option<String>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

pub fn row(
    Entry { at, kind, parties, actor, ca, cluster, credential, detail }: Entry,
    source: Option<&str>,
) -> ActiveModel {
    let (consumer_key, gateway_name) =
        parties.gateway.map(|gateway| (gateway.consumer_key, gateway.name)).unzip();
    let mut row = Model {
        at,
        kind: kind.to_string(),
        source: source.map(str::to_owned),
        username: or_empty(parties.username),
        run_as: parties.run_as.map(Into::into),
        consumer_key: or_empty(consumer_key),
        gateway_name: or_empty(gateway_name),
        user_address: or_empty(parties.user_address),
        gateway_address: or_empty(parties.gateway_address),
        actor: or_empty(actor),
        detail,
        grant_id: parties.grant.map(Into::into),
        ca,
        cluster: cluster.map(Into::into),
        method: parties.method.as_ref().map(ToString::to_string),
        ..Model::default()
    };
    if let Some(credential) = credential {
        (row.serial, row.subject) = (normal_serial(&credential.serial), credential.subject);
        (row.not_before, row.not_after) = (credential.not_before, credential.not_after);
    }
    ActiveModel { id: NotSet, ..row.into() }
}

/// An entry is shown as it was written, whatever rules have changed since.
impl From<Model> for pb::LedgerEntry {
    fn from(row: Model) -> Self {
        Self {
            id: row.id,
            at: row.at,
            kind: row
                .kind
                .parse::<EntryKind>()
                .map_or(pb::EntryKind::Unspecified, Into::into)
                .into(),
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
            grant_id: or_empty(row.grant_id),
            ca: or_empty(row.ca),
            method: or_empty(row.method),
            cluster: or_empty(row.cluster),
            run_as: or_empty(row.run_as),
        }
    }
}

/// Upper-case hexadecimal in whole bytes, as OpenSSL prints it.
pub fn normal_serial(serial: &str) -> String {
    let digits = serial.to_ascii_uppercase().replace(|c: char| c == ':' || c.is_whitespace(), "");
    let digits =
        digits.trim_start_matches("SERIAL=").trim_start_matches("0X").trim_start_matches('0');
    format!("{digits:0>width$}", width = digits.len().max(1).next_multiple_of(2))
}
