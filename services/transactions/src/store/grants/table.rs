use gatepass_model::{
    ClusterId, Invalid, Lifetime, Scope,
    client::GrantClient,
    directory::PasswordChange,
    grant::{Code, Grant, GrantRecord, SharedAccount},
    ledger::{ClientRef, Parties},
    personal::{self, KeyBinding},
    sign_in::{Profile, SignInFacts},
    text::non_empty,
};
use gatepass_proto::convert::{or_empty, required};
use sea_orm::entity::prelude::*;

use super::{RefreshTokens, StoredGrant};

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "grants")]
#[expect(clippy::struct_excessive_bools, reason = "each is a column")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub username: String,
    pub folded_username: String,
    /// These two are `None` for the approver's own.
    pub account: Option<String>,
    pub account_entry_id: Option<String>,
    pub consumer_key: String,
    pub gateway_name: String,
    pub user_address: String,
    pub method: Option<String>,
    pub scope: String,
    /// Their ids, with spaces between.
    pub closed_clusters: String,
    pub acr: String,
    pub entry_id: Option<String>,
    pub full_name: Option<String>,
    pub email: Option<String>,
    /// Where the site mails the user. Unlike `email`, it is never given to the client.
    pub contact: Option<String>,
    pub subject: Option<String>,
    pub auth_time: Option<i64>,
    pub password_changed: Option<i64>,
    pub password_was_reset: bool,
    pub key_fingerprint: Option<String>,
    pub source_network: Option<String>,
    pub lifetime_seconds: i64,
    pub code_hash: Vec<u8>,
    pub code_challenge: String,
    pub redirect_uri: String,
    pub nonce: String,
    /// These three are absent until the code has been used.
    pub family_hash: Option<Vec<u8>>,
    pub refresh_hash: Option<Vec<u8>>,
    pub used_refresh_tokens: Option<Vec<u8>>,
    pub ended: bool,
    /// Its end is in the log of revocations.
    pub logged: bool,
    pub restored: bool,
    pub seal: Option<Vec<u8>>,
    pub created_at: i64,
    pub expires_at: i64,
    #[sea_orm(column_name = "matters_until")]
    pub revocable_until: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

impl TryFrom<Model> for StoredGrant {
    type Error = Invalid;

    fn try_from(row: Model) -> Result<Self, Invalid> {
        let source_network =
            row.source_network.as_deref().map(personal::source_network).transpose()?;
        let binding =
            row.key_fingerprint.map(|fingerprint| KeyBinding { fingerprint, source_network });
        let client = ClientRef { consumer_key: row.consumer_key.parse()?, name: row.gateway_name };
        let account = row.account.as_deref().map(str::parse).transpose()?;
        let grant = Grant {
            id: row.id.parse()?,
            approver: row.username.parse()?,
            run_as: account
                .map(|name| SharedAccount { name, entry_id: or_empty(row.account_entry_id) }),
            client: GrantClient::new(client, binding),
            scope: Scope::from_names(&row.scope),
            acr: non_empty(row.acr),
            entry_id: row.entry_id,
            profile: Profile { name: row.full_name, email: row.email },
            sign_in: SignInFacts {
                amr: Vec::new(),
                subject: row.subject,
                auth_time: row.auth_time,
                password_changed: row
                    .password_changed
                    .map(|micros| PasswordChange { micros, is_reset: row.password_was_reset }),
            },
            created_at: row.created_at,
            expires_at: row.expires_at,
            revocable_until: row.revocable_until,
        };
        let refresh_tokens =
            |newest| RefreshTokens::decode(newest, row.used_refresh_tokens.as_deref());
        Ok(Self {
            parties: Parties {
                user_address: row.user_address.parse().ok(),
                method: row.method.as_deref().map(str::parse).transpose()?,
                ..grant.parties()
            },
            refresh_tokens: row.refresh_hash.map(refresh_tokens).transpose()?,
            ended: row.ended,
            restored: row.restored,
            closed_clusters: row
                .closed_clusters
                .split_whitespace()
                .map(str::parse)
                .collect::<Result<_, _>>()?,
            seal: row.seal.unwrap_or_default(),
            record: GrantRecord {
                grant,
                max_lifetime: required("lifetime", Lifetime::from_seconds(row.lifetime_seconds))?,
                code: Code {
                    made_at: row.created_at,
                    redirect_uri: row.redirect_uri,
                    challenge: non_empty(row.code_challenge),
                    nonce: non_empty(row.nonce),
                },
                code_hash: row.code_hash,
                family_hash: row.family_hash,
            },
        })
    }
}

pub fn join(clusters: &[ClusterId]) -> String {
    clusters.iter().map(|id| &**id).collect::<Vec<_>>().join(" ")
}
