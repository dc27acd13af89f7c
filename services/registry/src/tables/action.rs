//! What staff have done.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "staff_actions")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
    /// Present until the ledger has the action.
    pub relay_id: Option<String>,
    pub at: i64,
    pub actor: String,
    pub consumer_key: String,
    pub gateway_name: String,
    pub action: String,
    pub note: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
