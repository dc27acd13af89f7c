//! The revoked gateways that still have grants to end.

use gatepass_database::{DbTransaction, damaged, insert_new};
use gatepass_model::ConsumerKey;
use sea_orm::entity::prelude::*;

pub struct RevokedGateways<'a, C>(pub &'a C);

impl<C: ConnectionTrait> RevokedGateways<'_, C> {
    pub async fn list(&self) -> Result<Vec<ConsumerKey>, DbErr> {
        let rows = Entity::find().all(self.0).await?.into_iter();
        rows.map(|row| row.consumer_key.parse().map_err(damaged)).collect()
    }

    /// The member of staff who revoked it. Returns `None` if it has no grants left to end.
    pub async fn actor(&self, gateway: &ConsumerKey) -> Result<Option<String>, DbErr> {
        Ok(Entity::find_by_id(&**gateway).one(self.0).await?.map(|row| row.actor))
    }
}

impl RevokedGateways<'_, DbTransaction> {
    pub async fn add(&self, gateway: &ConsumerKey, actor: &str) -> Result<(), DbErr> {
        let row = Model { consumer_key: gateway.to_string(), actor: actor.to_owned() };
        insert_new(self.0, ActiveModel::from(row)).await.map(drop)
    }

    pub async fn remove(&self, gateway: &ConsumerKey) -> Result<(), DbErr> {
        Entity::delete_by_id(&**gateway).exec(self.0).await.map(drop)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "revoked_gateways")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    consumer_key: String,
    actor: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
