//! Findings from the transactions service, as alerts that staff see and dismiss.

use gatepass_database::{ServiceError, insert_new, serialize_on};
use gatepass_proto::{
    Fault, Reason,
    registry::Alert,
    transactions::{Finding, TakeFindingsRequest},
};
use sea_orm::{IntoActiveModel, QueryOrder, QuerySelect, entity::prelude::*};

use crate::{
    Actor, Registry, Service,
    mail::Notice,
    tables::{
        alert::{Column, Entity, Model},
        client,
    },
};

impl Registry {
    /// A gateway has one open alert for each rule, so trouble that goes on sends no more mail.
    /// Each new network is news, so there may be ten of those.
    pub async fn raise(&self, finding: Finding) -> Result<(), ServiceError> {
        let Finding { id, at, consumer_key, rule, summary } = finding;
        let db = self.database.write().await?;
        serialize_on(&db, b"alerts").await?;
        let Some(gateway) = find_gateway(&db, &consumer_key).await? else { return Ok(()) };
        let open =
            open().filter(Column::ConsumerKey.eq(&consumer_key)).filter(Column::Rule.eq(&rule));
        let has_room = open.count(&db).await? < if rule == "new_network" { 10 } else { 1 };
        let gateway_name = gateway.name;
        let alert =
            Model { id, raised_at: at, consumer_key, gateway_name, rule, summary, open: has_room };
        if insert_new(&db, alert.clone().into_active_model()).await? && has_room {
            tracing::warn!(gateway = alert.consumer_key, rule = alert.rule, "an alert was raised");
            self.post(&db, Notice::Alert(&alert)).await?;
        }
        Ok(db.commit().await?)
    }

    pub async fn list_alerts(&self) -> Result<Vec<Alert>, ServiceError> {
        let rows =
            open().order_by_desc(Column::RaisedAt).limit(200).all(self.database.reader()).await?;
        let alerts = rows.into_iter().map(
            |Model { id, raised_at, consumer_key, gateway_name, rule, summary, .. }| Alert {
                id,
                raised_at,
                consumer_key,
                gateway_name,
                rule,
                summary,
            },
        );
        Ok(alerts.collect())
    }

    pub async fn dismiss_alert(&self, actor: &Actor, id: &str) -> Result<(), ServiceError> {
        let db = self.database.write().await?;
        let id: String = id.chars().filter(char::is_ascii_graphic).collect();
        let alert = Entity::find_by_id(&id).one(&db).await?;
        let alert = alert.ok_or_else(|| Fault::new(Reason::NotFound, "No alert has that id."))?;
        let close = Entity::update_many().col_expr(Column::Open, Expr::value(false));
        if close
            .filter(Column::Id.eq(id))
            .filter(Column::Open.eq(true))
            .exec(&db)
            .await?
            .rows_affected
            == 1
        {
            let gateway = find_gateway(&db, &alert.consumer_key).await?;
            self.record(&db, actor, gateway.as_ref(), "alert dismissed", &alert.summary).await?;
        }
        Ok(db.commit().await?)
    }
}

impl Service {
    pub(crate) async fn fetch_findings(&self) -> Result<(), ServiceError> {
        let mut acknowledged_ids = Vec::new();
        loop {
            let taken =
                self.relay.clone().take_findings(TakeFindingsRequest { acknowledged_ids }).await?;
            let findings = taken.into_inner().findings;
            if findings.is_empty() {
                return Ok(());
            }
            acknowledged_ids = findings.iter().map(|finding| finding.id.clone()).collect();
            for finding in findings {
                self.registry.raise(finding).await?;
            }
        }
    }
}

fn open() -> Select<Entity> {
    Entity::find().filter(Column::Open.eq(true))
}

async fn find_gateway(
    db: &impl ConnectionTrait,
    key: &str,
) -> Result<Option<client::Model>, DbErr> {
    client::Entity::find().filter(client::Column::ConsumerKey.eq(key)).one(db).await
}
