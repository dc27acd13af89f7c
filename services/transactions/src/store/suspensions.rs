//! Users who may not sign in. Names are matched in any case.

use gatepass_database::{DbTransaction, insert_new, serialize_on};
use gatepass_model::Username;
use gatepass_proto::transactions::Suspension;
use sea_orm::{QueryOrder, entity::prelude::*};

pub struct Suspensions<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Suspensions<'_, C> {
    pub async fn list(&self) -> Result<Vec<Suspension>, DbErr> {
        let rows = Entity::find().order_by_asc(Column::Username).all(self.0).await?.into_iter();
        Ok(rows
            .map(|Model { username, at, actor, reason }| Suspension { username, at, actor, reason })
            .collect())
    }
}

impl Suspensions<'_, DbTransaction> {
    /// The answer holds until the commit, so a grant cannot slip in beside a suspension.
    pub async fn has(&self, username: &Username) -> Result<bool, DbErr> {
        self.lock(username).await?;
        Ok(Entity::find_by_id(username.folded()).one(self.0).await?.is_some())
    }

    /// False means that the user was suspended already.
    pub async fn add(
        &self,
        username: &Username,
        actor: &str,
        reason: &str,
        at: i64,
    ) -> Result<bool, DbErr> {
        self.lock(username).await?;
        let row = Model {
            username: username.folded(),
            at,
            actor: actor.to_owned(),
            reason: reason.to_owned(),
        };
        insert_new(self.0, ActiveModel::from(row)).await
    }

    /// False means that the user was not suspended.
    pub async fn remove(&self, username: &Username) -> Result<bool, DbErr> {
        Ok(Entity::delete_by_id(username.folded()).exec(self.0).await?.rows_affected == 1)
    }

    async fn lock(&self, username: &Username) -> Result<(), DbErr> {
        serialize_on(self.0, format!("suspension {}", username.folded()).as_bytes()).await
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "suspensions")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    username: String,
    at: i64,
    actor: String,
    reason: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
