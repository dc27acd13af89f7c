//! News for users, committed with what it reports. The registry takes it from here, and mails it.

use gatepass_database::{DbTransaction, delete_in_batches, insert_new};
use gatepass_model::{
    ConsumerKey,
    time::{DAY, MINUTE},
};
use gatepass_proto::transactions::UserNotice;
use gatepass_secrets::token;
use prost::Message;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*, sea_query::all};

/// For how long a registry has a notice to itself.
const LEASE: i64 = MINUTE;
/// A notice waits this long for a registry to take it.
const KEPT_FOR: i64 = 7 * DAY;

pub struct UserNotices<'a, C>(pub &'a C);

impl<C: ConnectionTrait> UserNotices<'_, C> {
    /// Gives the ids of the oldest that are due. Those about a `held` client wait, so that a user
    /// whose grants end in several batches gets one mail.
    pub async fn due(
        &self,
        count: u32,
        held: &[ConsumerKey],
        now: i64,
    ) -> Result<Vec<String>, DbErr> {
        let held = held.iter().map(|key| &**key);
        let due = all![Column::DueAt.lte(now), Column::ConsumerKey.is_not_in(held)];
        let ids = Entity::find().select_only().column(Column::Id).filter(due);
        ids.order_by_asc(Column::DueAt).limit(u64::from(count)).into_tuple().all(self.0).await
    }

    pub async fn remove(&self, ids: Vec<String>) -> Result<(), DbErr> {
        Entity::delete_many().filter(Column::Id.is_in(ids)).exec(self.0).await.map(drop)
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::Id, Column::DueAt.lt(now - KEPT_FOR)).await
    }
}

impl UserNotices<'_, DbTransaction> {
    /// It is dropped if one with the same `topic` is waiting.
    pub(super) async fn add(
        &self,
        topic: String,
        client: &str,
        notice: &UserNotice,
    ) -> Result<(), DbErr> {
        let (due_at, notice) = (notice.at, notice.encode_to_vec());
        let row = Model { id: token::id(), topic, consumer_key: client.to_owned(), due_at, notice };
        insert_new(self.0, ActiveModel::from(row)).await.map(drop)
    }

    /// Gives those of them that no other registry has taken.
    pub async fn lease(&self, ids: Vec<String>, now: i64) -> Result<Vec<UserNotice>, DbErr> {
        let update = Entity::update_many().col_expr(Column::DueAt, Expr::value(now + LEASE));
        let update = update.filter(all![Column::Id.is_in(ids), Column::DueAt.lte(now)]);
        let read = |Model { id, notice, .. }| UserNotice {
            id,
            ..UserNotice::decode(&*notice).unwrap_or_default()
        };
        Ok(update.exec_with_returning(self.0).await?.into_iter().map(read).collect())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "user_notices")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    id: String,
    topic: String,
    consumer_key: String,
    due_at: i64,
    /// The gRPC message, with no id.
    notice: Vec<u8>,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
