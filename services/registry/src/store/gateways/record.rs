//! A gateway's two rows, as one value.

use gatepass_database::damaged;
use gatepass_model::{
    ConsumerKey,
    gateway::{Gateway, GatewayDetails, GatewayProfile, GatewaySettings, GatewayStatus, Typed},
    text::non_empty,
};
use gatepass_pkix::{GatewayKey, to_pem};
use gatepass_proto::convert::{optional_time, or_empty};
use sea_orm::{ActiveValue::NotSet, DbErr};

use super::{approval, client};
use crate::fields;

#[derive(Clone)]
pub struct StoredGateway {
    pub consumer_key: ConsumerKey,
    pub details: GatewayDetails,
    pub settings: GatewaySettings,
    /// What it has asked for, where that differs from the two above.
    pub request: Typed,
    /// Lines for the mail that tells of its approval.
    pub service_urls: String,
    pub registration_token_hash: Option<Vec<u8>>,
    /// A DER `SubjectPublicKeyInfo`. It is empty if the gateway registered with only a secret.
    pub public_key: Vec<u8>,
    pub previous_key: Option<PreviousKey>,
    pub secret_hash: Option<Vec<u8>>,
    /// The browser's network, if it came through the registration form.
    pub registered_from: Option<String>,
    pub created_at: i64,
    pub status: GatewayStatus,
    pub approver: Option<String>,
    pub decided_at: Option<i64>,
}

#[derive(Clone)]
pub struct PreviousKey {
    pub der: Vec<u8>,
    pub works_until: i64,
}

impl StoredGateway {
    pub fn pending(
        consumer_key: ConsumerKey,
        details: GatewayDetails,
        key: Option<&GatewayKey>,
        created_at: i64,
    ) -> Self {
        Self {
            consumer_key,
            details,
            settings: GatewaySettings::default(),
            request: Typed::new(),
            service_urls: String::new(),
            registration_token_hash: None,
            public_key: key.map_or_else(Vec::new, |key| key.der().to_vec()),
            previous_key: None,
            secret_hash: None,
            registered_from: None,
            created_at,
            status: GatewayStatus::Pending,
            approver: None,
            decided_at: None,
        }
    }

    pub fn typed(&self) -> Typed {
        self.details.typed_with(&self.settings)
    }

    pub fn into_gateway(self, now: i64) -> Gateway {
        let previous = self.previous_key.filter(|key| now < key.works_until).map(|key| key.der);
        Gateway {
            consumer_key: self.consumer_key,
            status: self.status,
            name: self.details.name,
            home_url: self.details.home_url,
            error_url: self.details.error_url,
            public_keys: non_empty(self.public_key).into_iter().chain(previous).collect(),
            secret_hash: self.secret_hash,
            settings: self.settings,
        }
    }

    pub(super) fn into_profile(
        self,
        name_repeated: bool,
        version: i64,
        now: i64,
    ) -> GatewayProfile {
        // Staff must still be able to see, and replace, a key that no longer passes.
        let key = GatewayKey::from_der(&self.public_key).ok();
        GatewayProfile {
            consumer_key: self.consumer_key,
            details: self.details,
            settings: self.settings,
            status: self.status,
            approver: self.approver,
            decided_at: self.decided_at,
            created_at: self.created_at,
            public_key_pem: or_empty(
                non_empty(&self.public_key).map(|der| to_pem("PUBLIC KEY", der)),
            ),
            key_kind: or_empty(key.as_ref().map(GatewayKey::kind)),
            key_fingerprint: or_empty(key.as_ref().map(GatewayKey::fingerprint)),
            key_bits: key.as_ref().map_or(0, GatewayKey::bits),
            previous_key_until: self
                .previous_key
                .map(|key| key.works_until)
                .filter(|&end| now < end),
            name_repeated,
            has_secret: self.secret_hash.is_some(),
            has_registration_token: self.registration_token_hash.is_some(),
            request: self.request,
            version,
        }
    }

    /// With no approval row, nobody has approved the gateway.
    pub(super) fn from_rows(
        (client, approval): (client::Model, Option<approval::Model>),
    ) -> Result<Self, DbErr> {
        let [home_url, error_url, email] =
            [client.home_url, client.error_url, client.email].map(non_empty);
        Ok(Self {
            consumer_key: client.consumer_key.parse().map_err(damaged)?,
            details: GatewayDetails { name: client.name, home_url, error_url, email },
            settings: serde_json::from_str(&client.settings).map_err(damaged)?,
            request: non_empty(&*client.request)
                .map_or(Ok(Typed::new()), serde_json::from_str)
                .map_err(damaged)?,
            service_urls: client.service_urls,
            registration_token_hash: client.registration_token_hash,
            public_key: client.public_key,
            previous_key: client
                .previous_key
                .map(|der| PreviousKey { der, works_until: client.previous_key_until }),
            secret_hash: client.secret_hash,
            registered_from: non_empty(client.registered_from),
            created_at: client.created_at,
            status: approval
                .as_ref()
                .map_or(Ok(GatewayStatus::Pending), |row| row.status.parse())
                .map_err(damaged)?,
            decided_at: approval.as_ref().and_then(|row| optional_time(row.decided_at)),
            approver: approval.and_then(|row| non_empty(row.approver)),
        })
    }

    pub(super) fn client_row(&self) -> Result<client::ActiveModel, DbErr> {
        let GatewayDetails { name, home_url, error_url, email } = self.details.clone();
        let [home_url, error_url, email] = [home_url, error_url, email].map(or_empty);
        let row = client::Model {
            id: 0,
            consumer_key: self.consumer_key.to_string(),
            folded_name: fields::fold(&name),
            search_text: [&*name, &self.consumer_key, &home_url, &email]
                .map(str::to_lowercase)
                .join("\n"),
            name,
            home_url,
            error_url,
            email,
            public_key: self.public_key.clone(),
            previous_key: self.previous_key.as_ref().map(|key| key.der.clone()),
            previous_key_until: self.previous_key.as_ref().map_or(0, |key| key.works_until),
            secret_hash: self.secret_hash.clone(),
            settings: serde_json::to_string(&self.settings).map_err(damaged)?,
            registered_from: or_empty(self.registered_from.as_ref()),
            created_at: self.created_at,
            request: or_empty((!self.request.is_empty()).then(|| serde_json::json!(self.request))),
            service_urls: self.service_urls.clone(),
            registration_token_hash: self.registration_token_hash.clone(),
        };
        Ok(client::ActiveModel { id: NotSet, ..sea_orm::ActiveModelTrait::reset_all(row.into()) })
    }

    pub(super) fn approval_row(&self) -> approval::ActiveModel {
        let row = approval::Model {
            consumer_key: self.consumer_key.to_string(),
            status: self.status.to_string(),
            approver: or_empty(self.approver.as_ref()),
            decided_at: self.decided_at.unwrap_or(0),
        };
        sea_orm::ActiveModelTrait::reset_all(row.into())
    }
}
