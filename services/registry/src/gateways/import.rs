use gatepass_database::{ServiceError, serialize_on};
use gatepass_model::text;
use gatepass_proto::{
    Fault,
    registry::{GatewayDetails, GatewayStatus, ImportGatewayRequest, ImportGatewayResponse},
};
use sea_orm::entity::prelude::*;

use super::Record;
use crate::{
    Actor, Registry, fields,
    tables::{approval, client},
};

impl Registry {
    pub async fn import_gateway(
        &self,
        actor: &Actor,
        request: ImportGatewayRequest,
    ) -> Result<ImportGatewayResponse, ServiceError> {
        let consumer_key = text::trim(&request.consumer_key).to_owned();
        if !fields::is_consumer_key(&consumer_key) {
            return Err(Fault::invalid(
                "consumer_key",
                "A consumer key is 1 to 255 ASCII characters, with no spaces.",
            )
            .into());
        }
        let db = self.database.write().await?;
        serialize_on(&db, format!("gateway {consumer_key}").as_bytes()).await?;
        if client::Entity::find()
            .filter(client::Column::ConsumerKey.eq(&consumer_key))
            .count(&db)
            .await?
            > 0
        {
            db.commit().await?;
            return Ok(ImportGatewayResponse { already_present: true, warnings: Vec::new() });
        }

        let key = fields::public_key(&request.public_key)?;
        let status = match request.status() {
            GatewayStatus::Unspecified => GatewayStatus::Pending,
            status => status,
        };
        // A working gateway is not turned away for the sake of a link.
        let mut warnings = Vec::new();
        let mut keep = |value: &str, check: fn(&str) -> Result<String, gatepass_model::Invalid>| {
            match text::trim(value) {
                "" => String::new(),
                value => check(value).unwrap_or_else(|fault| {
                    warnings.push(format!("Its {} was left out. {fault}", fault.field));
                    String::new()
                }),
            }
        };
        let old = request.details.unwrap_or_default();
        let details = GatewayDetails {
            name: fields::name(&old.name)?,
            home_url: keep(&old.home_url, fields::home_url),
            error_url: keep(&old.error_url, fields::error_url),
            email: keep(&old.email, fields::email),
        };
        let approver =
            keep(&request.approver, |name| text::line("approver", "The approver", name, 255));
        let created_at =
            if request.created_at == 0 { self.clock.now() } else { request.created_at };
        let record = Record {
            client: client::Model {
                proxy_limited: request.proxy_limited,
                ..client::Model::new(consumer_key.clone(), details, &key, created_at)
            },
            approval: approval::Model {
                consumer_key,
                status: status.label().to_owned(),
                approver,
                decided_at: request.decided_at,
            },
        };
        if !request.dry_run {
            record.insert(&db).await?;
            self.record(&db, actor, Some(&record.client), "imported", &format!("as {status}"))
                .await?;
            db.commit().await?;
        }
        Ok(ImportGatewayResponse { already_present: false, warnings })
    }
}
