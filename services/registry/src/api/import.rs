//! For administrators: gateways from an older server, under the keys that they had there.

use gatepass_model::{
    ConsumerKey,
    gateway::{GatewayDetails, GatewayStatus},
    text::{self, non_empty},
};
use gatepass_proto::{
    Fault,
    convert::{optional_time, required},
    registry as pb,
};

use super::Reply;
use crate::{
    Actor, Context, fields,
    store::{Gateways, History, StoredGateway},
};

pub struct Import(pub Context);

impl Import {
    pub async fn import_gateway(
        &self,
        actor: &Actor,
        request: pb::ImportGatewayRequest,
    ) -> Reply<pb::ImportGatewayResponse> {
        let consumer_key: ConsumerKey = text::trim(&request.consumer_key).parse()?;
        if consumer_key.is_of_computers() || consumer_key.is_of_staff_pages() {
            return Err(Fault::invalid(
                "consumer_key",
                "That consumer key is kept for personal grants, or for the staff pages.",
            )
            .into());
        }
        let db = self.0.database.write().await?;
        Gateways(&db).lock(&consumer_key).await?;
        if Gateways(&db).find(&consumer_key).await?.is_some() {
            db.commit().await?;
            return Ok(pb::ImportGatewayResponse { already_present: true, warnings: Vec::new() });
        }

        let key = fields::public_key(&request.public_key)?;
        let status = request.status().to_model().unwrap_or(GatewayStatus::Pending);
        // A working gateway is not turned away for the sake of a link.
        let mut warnings = Vec::new();
        let mut keep = |value: &str, check: fields::Check| {
            check(non_empty(text::trim(value))?)
                .map_err(|why| warnings.push(format!("Its {} was left out. {why}", why.field)))
                .ok()
        };
        let old: pb::GatewayDetails = required("details", request.details)?;
        let details = GatewayDetails {
            name: fields::name(&old.name)?,
            home_url: keep(&old.home_url, fields::home_url),
            error_url: keep(&old.error_url, fields::error_url),
            email: keep(&old.email, fields::email),
        };
        let now = self.0.clock.now();
        let mut gateway = StoredGateway {
            status,
            approver: keep(&request.approver, |name| {
                text::line("approver", "The approver", name, 255)
            }),
            decided_at: optional_time(request.decided_at),
            ..StoredGateway::pending(
                consumer_key,
                details,
                Some(&key),
                optional_time(request.created_at).unwrap_or(now),
            )
        };
        gateway.settings.terms.proxy_limited = request.proxy_limited;
        if !request.dry_run {
            Gateways(&db).insert(&gateway).await?;
            History(&db)
                .record(actor, Some(&gateway), "imported", &format!("as {status}"), now)
                .await?;
            db.commit().await?;
        }
        Ok(pb::ImportGatewayResponse { already_present: false, warnings })
    }
}
