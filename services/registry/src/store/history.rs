//! What staff have done, and gateways to themselves. Each action is committed with its change, and then sent to the ledger.

use std::collections::HashMap;

use gatepass_database::insert;
use gatepass_model::{ConsumerKey, gateway::Decision};
use gatepass_proto::{
    convert::or_empty, registry::StaffAction, transactions::record_staff_actions_request::Action,
};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::NotSet, QueryOrder, QuerySelect, entity::prelude::*};

use super::StoredGateway;

/// The action of stopping a revoked gateway's jobs.
pub const STOP_JOBS: &str = "ordered its jobs stopped";
/// With this, a batch for the ledger and a gateway's history each fit in one gRPC message.
const MAX_NOTE_BYTES: usize = 16_000;

/// An authenticated member of staff.
#[derive(Clone, Debug)]
pub struct Actor(String);

impl Actor {
    /// The name must come from a verified certificate or a live session.
    pub fn authenticated_as(name: String) -> Self {
        Self(name)
    }

    /// The holder of a gateway's registration token. No account's name has a space.
    pub(crate) fn operator() -> Self {
        Self("its operator".to_owned())
    }

    pub fn name(&self) -> &str {
        &self.0
    }
}

/// The log outlasts a restore of the databases, so staff can repeat from it what they had done.
pub fn log_staff_action(actor: &Actor, action: &str, target: &str, note: &str) {
    tracing::info!(actor = actor.name(), action, target, note, "a member of staff acted");
}

pub struct History<'a, C>(pub &'a C);

impl<C: ConnectionTrait> History<'_, C> {
    pub async fn record(
        &self,
        actor: &Actor,
        gateway: Option<&StoredGateway>,
        action: &str,
        note: &str,
        at: i64,
    ) -> Result<(), DbErr> {
        self.insert(actor, gateway, action, note, at).await?;
        log_staff_action(actor, action, gateway.map_or("", |gateway| &gateway.consumer_key), note);
        Ok(())
    }

    /// The same, for a caller that logs it after the commit.
    pub async fn insert(
        &self,
        actor: &Actor,
        gateway: Option<&StoredGateway>,
        action: &str,
        note: &str,
        at: i64,
    ) -> Result<(), DbErr> {
        let row = Model {
            id: 0,
            relay_id: Some(token::id()),
            at,
            actor: actor.0.clone(),
            consumer_key: or_empty(gateway.map(|gateway| &gateway.consumer_key)),
            gateway_name: or_empty(gateway.map(|gateway| &gateway.details.name)),
            action: action.to_owned(),
            note: note[..note.floor_char_boundary(MAX_NOTE_BYTES)].to_owned(),
        };
        insert(self.0, ActiveModel { id: NotSet, ..row.into() }).await
    }

    /// Every change to a gateway is recorded here, so its newest entry's id is its version.
    pub async fn versions(
        &self,
        keys: impl IntoIterator<Item = &str>,
    ) -> Result<HashMap<String, i64>, DbErr> {
        let newest =
            Entity::find().select_only().column(Column::ConsumerKey).expr(Column::Id.max());
        let newest = newest.filter(Column::ConsumerKey.is_in(keys)).group_by(Column::ConsumerKey);
        Ok(newest.into_tuple::<(String, i64)>().all(self.0).await?.into_iter().collect())
    }

    pub async fn version_of(&self, gateway: &ConsumerKey) -> Result<i64, DbErr> {
        Ok(self.versions([&**gateway]).await?.into_values().next().unwrap_or(0))
    }

    /// Each with its gateway's key.
    pub(super) async fn former_names(&self) -> Result<Vec<(String, String)>, DbErr> {
        let present =
            "SELECT name FROM clients WHERE clients.consumer_key = staff_actions.consumer_key";
        let names = Entity::find()
            .select_only()
            .distinct()
            .columns([Column::ConsumerKey, Column::GatewayName]);
        names
            .filter(Expr::cust(format!("gateway_name <> ({present})")))
            .into_tuple()
            .all(self.0)
            .await
    }

    pub async fn count_since(
        &self,
        gateway: &ConsumerKey,
        actor: &Actor,
        time: i64,
    ) -> Result<u64, DbErr> {
        let own = Entity::find()
            .filter(Column::ConsumerKey.eq(&**gateway))
            .filter(Column::Actor.eq(actor.name()));
        own.filter(Column::At.gt(time)).count(self.0).await
    }

    /// Gives the newest of those after this version.
    pub async fn of(&self, gateway: &ConsumerKey, version: i64) -> Result<Vec<StaffAction>, DbErr> {
        let newest = Entity::find()
            .filter(Column::ConsumerKey.eq(&**gateway))
            .filter(Column::Id.gt(version))
            .order_by_desc(Column::Id);
        let rows = newest.limit(200).all(self.0).await?.into_iter();
        Ok(rows
            .map(|Model { at, actor, action, note, .. }| StaffAction { at, actor, action, note })
            .collect())
    }

    /// The oldest of those that the ledger does not have yet.
    pub async fn unsent(&self) -> Result<Vec<Action>, DbErr> {
        let waiting = Entity::find().filter(Column::RelayId.is_not_null()).order_by_asc(Column::Id);
        Ok(waiting.limit(50).all(self.0).await?.into_iter().map(Into::into).collect())
    }

    pub async fn mark_sent(&self, ids: Vec<String>) -> Result<(), DbErr> {
        let sent = Entity::update_many().col_expr(Column::RelayId, Expr::value(None::<String>));
        sent.filter(Column::RelayId.is_in(ids)).exec(self.0).await.map(drop)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "staff_actions")]
pub struct Model {
    #[sea_orm(primary_key)]
    id: i64,
    /// This is set until the ledger has the action.
    relay_id: Option<String>,
    at: i64,
    actor: String,
    consumer_key: String,
    gateway_name: String,
    action: String,
    note: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

impl From<Model> for Action {
    fn from(
        Model { relay_id, at, actor, consumer_key, gateway_name, action, note, .. }: Model,
    ) -> Self {
        let stops_jobs = action == STOP_JOBS;
        let ends_grants = stops_jobs || action == Decision::Revoke.past_tense();
        let detail = if note.is_empty() { action } else { format!("{action}: {note}") };
        Self {
            id: or_empty(relay_id),
            at,
            actor,
            consumer_key,
            gateway_name,
            detail,
            ends_grants,
            stops_jobs,
        }
    }
}
