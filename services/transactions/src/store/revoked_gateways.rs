//! The revoked gateways that still have grants to end.

use gatepass_database::{DbTransaction, damaged, insert, serialize_on};
use gatepass_model::ConsumerKey;
use sea_orm::{ExprTrait, entity::prelude::*};

pub struct RevokedGateways<'a, C>(pub &'a C);

pub struct RevokedGateway {
    /// The member of staff who revoked it.
    pub actor: String,
    /// Its jobs are to be stopped once its grants have ended.
    pub stops_jobs: bool,
}

impl<C: ConnectionTrait> RevokedGateways<'_, C> {
    pub async fn list(&self) -> Result<Vec<ConsumerKey>, DbErr> {
        let rows = Entity::find().all(self.0).await?.into_iter();
        rows.map(|row| row.consumer_key.parse().map_err(damaged)).collect()
    }

    /// Returns `None` if it has no grants left to end.
    pub async fn get(&self, gateway: &ConsumerKey) -> Result<Option<RevokedGateway>, DbErr> {
        let row = Entity::find_by_id(&**gateway).one(self.0).await?;
        Ok(row.map(|Model { actor, stops_jobs, .. }| RevokedGateway { actor, stops_jobs }))
    }

    /// Returns `None` once all have ended. Counting those that are left could take many seconds.
    pub async fn grants_ended(&self, gateway: &ConsumerKey) -> Result<Option<u64>, DbErr> {
        let row = Entity::find_by_id(&**gateway).one(self.0).await?;
        Ok(row.map(|row| row.grants_ended.unsigned_abs()))
    }
}

impl RevokedGateways<'_, DbTransaction> {
    pub async fn lock(&self) -> Result<(), DbErr> {
        serialize_on(self.0, b"revoked gateways").await
    }

    pub async fn add(&self, gateway: &ConsumerKey, revoked: RevokedGateway) -> Result<(), DbErr> {
        self.lock().await?;
        let stops_jobs =
            revoked.stops_jobs || self.get(gateway).await?.is_some_and(|it| it.stops_jobs);
        self.remove(gateway).await?;
        let row = Model {
            consumer_key: gateway.to_string(),
            actor: revoked.actor,
            stops_jobs,
            grants_ended: 0,
        };
        insert(self.0, ActiveModel::from(row)).await
    }

    pub async fn count_ended(&self, gateway: &ConsumerKey, count: usize) -> Result<(), DbErr> {
        let sum = Expr::col(Column::GrantsEnded).add(i64::try_from(count).unwrap_or(0));
        let update = Entity::update_many().col_expr(Column::GrantsEnded, sum);
        update.filter(Column::ConsumerKey.eq(&**gateway)).exec(self.0).await.map(drop)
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
    stops_jobs: bool,
    grants_ended: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
