use anyhow::Result;
use clap::Subcommand;
use gatepass_proto::registry::{
    DismissAlertRequest, ListAlertsRequest, alert_service_client::AlertServiceClient,
};
use serde_json::json;

use super::Admin;
use crate::output::time;

#[derive(Subcommand)]
pub enum Command {
    /// List the open alerts, newest first
    List,
    /// Close an alert
    Dismiss {
        /// The alert, as `alert list` shows it
        id: String,
    },
}

impl Admin {
    pub async fn alert(&self, command: Command) -> Result<()> {
        let mut client = AlertServiceClient::new(self.registry.clone());
        match command {
            Command::List => {
                let alerts = client.list_alerts(ListAlertsRequest {}).await?.into_inner().alerts;
                let records = alerts.iter().map(|alert| {
                    json!({
                        "id": alert.id,
                        "raised_at": time(alert.raised_at),
                        "consumer_key": alert.consumer_key,
                        "gateway_name": alert.gateway_name,
                        "rule": alert.rule,
                        "summary": alert.summary,
                    })
                });
                self.output.list(
                    records.collect(),
                    &["id", "raised_at", "gateway_name", "summary"],
                    "There are no open alerts.",
                )
            }
            Command::Dismiss { id } => {
                client.dismiss_alert(DismissAlertRequest { id: id.clone() }).await?;
                self.output.done(&json!({ "id": id }), "The alert is dismissed.")
            }
        }
    }
}
