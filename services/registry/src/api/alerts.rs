//! For staff: what the transactions service has found, as alerts to see and dismiss.

use gatepass_proto::{Fault, Reason, registry as pb, transactions::Finding};

use super::Reply;
use crate::{
    Actor, Context,
    mail::Notice,
    store::{Alerts, Gateways, History},
};

pub struct AlertAdmin(pub Context);

impl AlertAdmin {
    pub async fn raise(
        &self,
        Finding { id, at, consumer_key, rule, summary }: Finding,
    ) -> Reply<()> {
        let db = self.0.database.write().await?;
        let gateway_name = match Gateways(&db).find(&consumer_key).await? {
            Some(gateway) => gateway.details.name,
            // It is about the site itself.
            None if consumer_key.is_empty() => String::new(),
            None => return Ok(()),
        };
        let alert = pb::Alert { id, raised_at: at, consumer_key, gateway_name, rule, summary };
        if Alerts(&db).raise(alert.clone()).await? {
            tracing::warn!(gateway = alert.consumer_key, rule = alert.rule, "an alert was raised");
            self.0.outbox.post(&db, Notice::Alert(&alert)).await?;
        }
        Ok(db.commit().await?)
    }

    pub async fn list_alerts(
        &self,
        _: &Actor,
        _: pb::ListAlertsRequest,
    ) -> Reply<pb::ListAlertsResponse> {
        Ok(pb::ListAlertsResponse { alerts: Alerts(self.0.database.reader()).list().await? })
    }

    pub async fn dismiss_alert(
        &self,
        actor: &Actor,
        request: pb::DismissAlertRequest,
    ) -> Reply<pb::DismissAlertResponse> {
        let db = self.0.database.write().await?;
        let id: String = request.id.chars().filter(char::is_ascii_graphic).collect();
        let alert = Alerts(&db)
            .find(&id)
            .await?
            .ok_or_else(|| Fault::new(Reason::NotFound, "No alert has that id."))?;
        if Alerts(&db).dismiss(&id).await? {
            let gateway = Gateways(&db).find(&alert.consumer_key).await?;
            History(&db)
                .record(
                    actor,
                    gateway.as_ref(),
                    "alert dismissed",
                    &alert.summary,
                    self.0.clock.now(),
                )
                .await?;
        }
        db.commit().await?;
        Ok(pb::DismissAlertResponse {})
    }
}
