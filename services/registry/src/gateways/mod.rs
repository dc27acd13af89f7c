//! Gateways: the paper's client table and approval table.

mod add;
mod decide;
mod edit;
mod import;
mod read;

use std::sync::LazyLock;

use gatepass_database::{DbTransaction, ServiceError, serialize_on};
use gatepass_pkix::{RsaKey, to_pem};
use gatepass_proto::{
    Fault, Reason,
    registry::{Gateway, GatewayDetails, GatewaySettings, GatewayStatus, SshSettings},
};
use sea_orm::{DbBackend, FromQueryResult, QueryTrait, Statement, entity::prelude::*};

use crate::{
    Registry, fields,
    tables::{approval, client},
};

/// Each flow looks its gateway up five times, so the query's text is built once. SQLite reads
/// PostgreSQL's form of it. The two tables' columns come back as `A_…` and `B_…`.
static FIND: LazyLock<String> = LazyLock::new(|| {
    let query = client::Entity::find().filter(client::Column::ConsumerKey.eq(""));
    query.find_also_related(approval::Entity).build(DbBackend::Postgres).sql
});

/// A gateway's two rows.
pub(crate) struct Record {
    pub client: client::Model,
    approval: approval::Model,
}

impl Record {
    pub async fn find(db: &impl ConnectionTrait, consumer_key: &str) -> Result<Self, ServiceError> {
        let unknown = || Fault::new(Reason::GatewayUnknown, "No gateway has this consumer key.");
        if !fields::is_consumer_key(consumer_key) {
            return Err(unknown().into());
        }
        let find = Statement::from_sql_and_values(
            db.get_database_backend(),
            &*FIND,
            [consumer_key.into()],
        );
        let row = db.query_one_raw(find).await?.ok_or_else(unknown)?;
        let approval = approval::Model::from_query_result_optional(&row, "B_")?;
        Ok((client::Model::from_query_result(&row, "A_")?, approval).into())
    }

    fn status(&self) -> GatewayStatus {
        self.approval.status.parse().unwrap_or_default()
    }

    fn settings(&self) -> GatewaySettings {
        let client = &self.client;
        let lines = |text: &str| text.lines().map(str::to_owned).collect();
        GatewaySettings {
            max_lifetime_seconds: client.max_lifetime_seconds.try_into().unwrap_or(1),
            callback_origins: lines(&client.callback_origins),
            refuse_sha1: client.refuse_sha1,
            proxy_limited: client.proxy_limited,
            redirect_uris: lines(&client.redirect_uris),
            renewal_days: client.renewal_days.try_into().unwrap_or(0),
            ssh: Some(SshSettings {
                enabled: client.ssh,
                source_address: client.ssh_source_address.clone(),
                force_command: client.ssh_force_command.clone(),
                permit_pty: client.ssh_permit_pty,
                permit_forwarding: client.ssh_permit_forwarding,
            }),
        }
    }

    fn into_gateway(self, name_repeated: bool, now: i64) -> Gateway {
        let (settings, status) = (Some(self.settings()), self.status().into());
        let Self { client, approval } = self;
        let key = RsaKey::from_der(&client.public_key).ok();
        let client::Model { consumer_key, name, home_url, error_url, email, created_at, .. } =
            client;
        Gateway {
            consumer_key,
            details: Some(GatewayDetails { name, home_url, error_url, email }),
            settings,
            status,
            approver: approval.approver,
            decided_at: approval.decided_at,
            created_at,
            public_key_pem: to_pem("PUBLIC KEY", &client.public_key),
            key_fingerprint: key.as_ref().map(RsaKey::fingerprint).unwrap_or_default(),
            key_bits: key.as_ref().map_or(0, RsaKey::bits),
            previous_key_until: if client.previous_key_until > now {
                client.previous_key_until
            } else {
                0
            },
            name_repeated,
            has_secret: client.secret_hash.is_some(),
        }
    }
}

/// With no approval row, a gateway has no status, and so is not approved.
impl From<(client::Model, Option<approval::Model>)> for Record {
    fn from((client, approval): (client::Model, Option<approval::Model>)) -> Self {
        Self { client, approval: approval.unwrap_or_default() }
    }
}

impl Registry {
    /// Begins a change to one gateway. Changes to it happen one at a time.
    async fn change(&self, consumer_key: &str) -> Result<(DbTransaction, Record), ServiceError> {
        let consumer_key = gatepass_model::text::trim(consumer_key);
        let db = self.database.write().await?;
        serialize_on(&db, format!("gateway {consumer_key}").as_bytes()).await?;
        let record = Record::find(&db, consumer_key).await?;
        Ok((db, record))
    }

    /// Commits a change, and gives the gateway as it left it.
    async fn finish(&self, db: DbTransaction, consumer_key: &str) -> Result<Gateway, ServiceError> {
        let gateway = self.show(&db, consumer_key).await?;
        db.commit().await?;
        Ok(gateway)
    }
}
