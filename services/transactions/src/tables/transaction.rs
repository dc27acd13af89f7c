//! The paper's transaction table. Its two validity flags are part of `state`.

use sea_orm::entity::prelude::*;

use crate::state::State;

#[derive(Clone, Debug, Default, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "transactions")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub token_hash: Vec<u8>,
    /// A `Purpose`.
    #[sea_orm(select_as = "bigint")]
    pub purpose: i64,
    pub consumer_key: String,
    pub gateway_name: String,
    pub gateway_address: String,
    /// For a transaction that a browser began, its address.
    pub opener: Option<String>,
    pub callback: String,
    pub certreq: Vec<u8>,
    /// For OAuth 2, an encoded `Authorization`.
    pub asked: Vec<u8>,
    pub lifetime_seconds: i64,
    pub state: State,
    #[sea_orm(select_as = "bigint")]
    pub failures: i64,
    /// The attempt that holds the transaction while it is `SigningIn`.
    pub attempt_id: Option<String>,
    /// The server's share of the verifier's randomness.
    pub salt: Vec<u8>,
    pub verifier_hash: Option<Vec<u8>>,
    pub access_token_hash: Option<Vec<u8>>,
    pub username: Option<String>,
    /// The PEM chain, from sign-in until it is collected.
    pub certificate: Option<String>,
    pub expires_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
