//! The networks that each gateway has signed from.

use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "gateway_networks")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub consumer_key: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub network: String,
    pub first_seen: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
