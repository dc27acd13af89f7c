//! The addresses and networks from which each user has signed in.

use std::net::IpAddr;

use gatepass_database::delete_in_batches;
use gatepass_model::{address, time::DAY};
use sea_orm::{
    ExprTrait,
    entity::prelude::*,
    sea_query::{OnConflict, all},
};

/// For how long a network is remembered after the last sign-in from it.
const MEMORY: i64 = 90 * DAY;

pub struct KnownNetworks<'a, C>(pub &'a C);

impl<C: ConnectionTrait> KnownNetworks<'_, C> {
    /// The narrowest around this address from which the user has signed in.
    pub async fn find(&self, name_digest: &str, from: IpAddr) -> Result<Option<String>, DbErr> {
        let around = networks(from);
        let own = all![Column::NameDigest.eq(name_digest), Column::Network.is_in(&around)];
        let known = Entity::find().filter(own).all(self.0).await?;
        Ok(around.into_iter().find(|network| known.iter().any(|row| row.network == *network)))
    }

    pub async fn note(&self, name_digest: &str, from: IpAddr, now: i64) -> Result<(), DbErr> {
        let rows = networks(from).map(|network| {
            ActiveModel::from(Model { name_digest: name_digest.to_owned(), network, last_at: now })
        });
        let mut touch = OnConflict::columns([Column::NameDigest, Column::Network]);
        touch
            .update_column(Column::LastAt)
            .action_and_where(Expr::col((Entity, Column::LastAt)).lt(now - DAY));
        Entity::insert_many(rows).on_conflict(touch).exec_without_returning(self.0).await.map(drop)
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        // The key has two columns, so a batch is picked by its times.
        delete_in_batches::<Entity>(self.0, Column::LastAt, Column::LastAt.lt(now - MEMORY)).await
    }
}

/// The narrower first.
fn networks(from: IpAddr) -> [String; 2] {
    [address::limit_key(from), address::network(from, 24, 48).to_string()]
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "sign_in_networks")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    name_digest: String,
    #[sea_orm(primary_key, auto_increment = false)]
    network: String,
    last_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
