//! The paper's client table: one row for each gateway.

use sea_orm::entity::prelude::*;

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
    /// This column is for finding repeated names.
    pub folded_name: String,
    /// What a search looks in, in lower case.
    pub search_text: String,
    /// A DER `SubjectPublicKeyInfo`.
    pub public_key: Vec<u8>,
    pub previous_key: Option<Vec<u8>>,
    pub previous_key_until: i64,
    pub secret_hash: Option<Vec<u8>>,
    /// `GatewaySettings`, as JSON.
    pub settings: String,
    /// This is empty unless the gateway came through the registration form.
    pub registered_from: String,
    pub created_at: i64,
    /// The fields that wait for staff, as JSON. It is empty if none does.
    pub request: String,
    pub service_urls: String,
    pub registration_token_hash: Option<Vec<u8>>,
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
