//! What staff have done. Each action is committed with its change, then relayed to the ledger.

use std::time::Duration;

use gatepass_database::{DbTransaction, ServiceError, insert};
use gatepass_proto::{
    Fault,
    registry::StaffAction,
    transactions::{RecordStaffActionsRequest, record_staff_actions_request::Action},
};
use gatepass_secrets::token;
use sea_orm::{
    ActiveValue::{NotSet, Set},
    QueryOrder, QuerySelect,
    entity::prelude::*,
};

use crate::{
    Registry, Service,
    tables::{
        action::{ActiveModel, Column, Entity, Model},
        client,
    },
};

pub(crate) const REVOKED: &str = "revoked";

/// An authenticated member of staff.
#[derive(Clone, Debug)]
pub struct Actor(String);

impl Actor {
    /// The name must come from a verified certificate or a live session.
    pub fn authenticated_as(name: String) -> Self {
        Self(name)
    }

    pub fn name(&self) -> &str {
        &self.0
    }
}

impl Registry {
    pub(crate) async fn record(
        &self,
        db: &DbTransaction,
        actor: &Actor,
        gateway: Option<&client::Model>,
        action: &str,
        note: &str,
    ) -> Result<(), DbErr> {
        let row = ActiveModel {
            id: NotSet,
            relay_id: Set(Some(token::id())),
            at: Set(self.clock.now()),
            actor: Set(actor.0.clone()),
            consumer_key: Set(gateway
                .map(|gateway| gateway.consumer_key.clone())
                .unwrap_or_default()),
            gateway_name: Set(gateway.map(|gateway| gateway.name.clone()).unwrap_or_default()),
            action: Set(action.to_owned()),
            note: Set(note.to_owned()),
        };
        insert(db, row).await
    }

    pub(crate) async fn history(&self, consumer_key: &str) -> Result<Vec<StaffAction>, DbErr> {
        let rows =
            Entity::find().filter(Column::ConsumerKey.eq(consumer_key)).order_by_desc(Column::Id);
        let rows = rows.limit(200).all(self.database.reader()).await?.into_iter();
        Ok(rows
            .map(|Model { at, actor, action, note, .. }| StaffAction { at, actor, action, note })
            .collect())
    }
}

impl Service {
    /// A replica that repeats another's work does no harm: the ledger takes each id once.
    pub(crate) async fn relay_actions(&self, patience: Duration) -> Result<(), ServiceError> {
        const BATCH: u64 = 50;
        let database = &self.registry.database;
        loop {
            let waiting =
                Entity::find().filter(Column::RelayId.is_not_null()).order_by_asc(Column::Id);
            let rows = waiting.limit(BATCH).all(database.reader()).await?;
            if rows.is_empty() {
                return Ok(());
            }
            let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
            let actions = rows.into_iter().map(Action::from).collect();
            let mut relay = self.relay.clone();
            let call = relay.record_staff_actions(RecordStaffActionsRequest { actions });
            tokio::time::timeout(patience, call).await.map_err(Fault::unavailable)??;
            let done = Entity::update_many().col_expr(Column::RelayId, Expr::value(None::<String>));
            done.filter(Column::Id.is_in(ids)).exec(database.writer()).await?;
        }
    }
}

impl From<Model> for Action {
    fn from(
        Model { relay_id, at, actor, consumer_key, gateway_name, action, note, .. }: Model,
    ) -> Self {
        let ends_grants = action == REVOKED;
        let detail = if note.is_empty() { action } else { format!("{action}: {note}") };
        Self {
            id: relay_id.unwrap_or_default(),
            at,
            actor,
            consumer_key,
            gateway_name,
            detail,
            ends_grants,
        }
    }
}
