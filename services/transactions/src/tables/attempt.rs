//! Sign-ins and renewals that an issuer is working on, with what the ledger needs if it never reports back.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "attempts")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    /// Of a transaction's token, or of an access token.
    pub token_hash: Vec<u8>,
    pub name_digest: String,
    pub address_key: String,
    /// Empty unless the name is known to be an account's.
    pub username: String,
    pub consumer_key: String,
    pub gateway_name: String,
    pub user_address: String,
    pub gateway_address: String,
    pub started_at: i64,
    pub lease_until: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
