//! The paper's client table: one row for each gateway.

use sea_orm::entity::prelude::*;

#[expect(clippy::struct_excessive_bools, reason = "each is a column")]
#[derive(Clone, Debug, Default, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "clients")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub consumer_key: String,
    pub name: String,
    pub home_url: String,
    pub error_url: String,
    pub email: String,
    /// For finding repeated names.
    pub folded_name: String,
    /// What a search looks in, in lower case.
    pub search_text: String,
    /// A DER `SubjectPublicKeyInfo`.
    pub public_key: Vec<u8>,
    pub previous_key: Option<Vec<u8>>,
    pub previous_key_until: i64,
    pub secret_hash: Option<Vec<u8>>,
    pub max_lifetime_seconds: i64,
    /// One to a line.
    pub callback_origins: String,
    pub refuse_sha1: bool,
    pub proxy_limited: bool,
    /// One to a line.
    pub redirect_uris: String,
    pub renewal_days: i64,
    pub ssh: bool,
    pub ssh_source_address: String,
    pub ssh_force_command: String,
    pub ssh_permit_pty: bool,
    pub ssh_permit_forwarding: bool,
    /// Empty unless it came through the registration form.
    pub registered_from: String,
    pub created_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {
    #[sea_orm(
        belongs_to = "super::approval::Entity",
        from = "Column::ConsumerKey",
        to = "super::approval::Column::ConsumerKey"
    )]
    Approval,
}

impl Related<super::approval::Entity> for Entity {
    fn to() -> RelationDef {
        Relation::Approval.def()
    }
}

impl ActiveModelBehavior for ActiveModel {}
