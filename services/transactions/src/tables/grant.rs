//! Users' approvals of OAuth 2 requests.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "grants")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub username: String,
    pub folded_username: String,
    pub consumer_key: String,
    pub gateway_name: String,
    pub user_address: String,
    pub scope: String,
    pub acr: String,
    /// The longest X.509 lifetime that the sign-in page named.
    pub lifetime_seconds: i64,
    pub code_hash: Vec<u8>,
    pub code_challenge: String,
    pub redirect_uri: String,
    pub nonce: String,
    pub family_hash: Option<Vec<u8>>,
    /// Absent until the code has been used.
    pub refresh_hash: Option<Vec<u8>>,
    pub ended: bool,
    pub created_at: i64,
    pub expires_at: i64,
    /// The later of `expires_at` and the end of its last SSH certificate.
    pub matters_until: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
