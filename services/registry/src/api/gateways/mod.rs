//! For staff: gateways, their settings and their keys.

mod change;

use std::mem;

use change::Change;
use gatepass_model::{
    Invalid,
    gateway::GatewayDetails,
    oauth2::CLIENT_SECRET_PREFIX,
    paging::Page,
    text::{self, non_empty},
    time::{self, DAY},
};
use gatepass_proto::{
    convert::{or_empty, required},
    registry as pb,
};
use gatepass_secrets::token;

use super::Reply;
use crate::{
    Actor, Context, fields,
    store::{Gateways, History, PreviousKey, StoredGateway},
};

const MAX_OVERLAP: i64 = 30 * DAY;

pub struct GatewayAdmin(pub Context);

impl GatewayAdmin {
    pub async fn list_gateways(
        &self,
        _: &Actor,
        request: pb::ListGatewaysRequest,
    ) -> Reply<pb::ListGatewaysResponse> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let search = text::line("search", "The search", &request.search, 300)?;
        let gateways = Gateways(self.0.database.reader());
        Ok(gateways
            .list(non_empty(&*search), request.status().to_model(), &page, self.0.clock.now())
            .await?)
    }

    pub async fn get_gateway(
        &self,
        _: &Actor,
        request: pb::GetGatewayRequest,
    ) -> Reply<pb::GetGatewayResponse> {
        let db = self.0.database.reader();
        let gateway = Gateways(db).get(text::trim(&request.consumer_key)).await?;
        let history = History(db).of(&gateway.consumer_key).await?;
        let gateway = Some(Gateways(db).profile(gateway, self.0.clock.now()).await?.into());
        Ok(pb::GetGatewayResponse { gateway, history })
    }

    pub async fn add_gateway(
        &self,
        actor: &Actor,
        request: pb::AddGatewayRequest,
    ) -> Reply<pb::AddGatewayResponse> {
        let (key, details) =
            (fields::public_key(&request.public_key)?, fields::details(request.details)?);
        let gateway =
            StoredGateway::pending(fields::new_consumer_key()?, details, &key, self.0.clock.now());
        let mut change = Change::add(&self.0, actor, gateway).await?;
        if request.approve {
            change.decide(gatepass_model::gateway::Decision::Approve, "").await?;
        }
        Ok(pb::AddGatewayResponse { gateway: change.commit().await? })
    }

    pub async fn decide(
        &self,
        actor: &Actor,
        request: pb::DecideRequest,
    ) -> Reply<pb::DecideResponse> {
        let reason = text::line("reason", "The reason", &request.reason, 1000)?;
        let mut change = Change::begin(&self.0, actor, &request.consumer_key).await?;
        change.decide(required("decision", request.decision().to_model())?, &reason).await?;
        if request.stop_jobs {
            change.stop_jobs().await?;
        }
        Ok(pb::DecideResponse { gateway: change.commit().await? })
    }

    pub async fn edit_gateway(
        &self,
        actor: &Actor,
        request: pb::EditGatewayRequest,
    ) -> Reply<pb::EditGatewayResponse> {
        let mut change = Change::begin(&self.0, actor, &request.consumer_key).await?;
        let mut notes = edit_details(&mut change.gateway.details, &request)?;
        let edited = request.settings_edit()?.applied_to(&change.gateway.settings)?;
        notes
            .extend(mem::replace(&mut change.gateway.settings, edited.clone()).changes_to(&edited));
        if !notes.is_empty() {
            change.save("edited", &notes.join("; ")).await?;
        }
        Ok(pb::EditGatewayResponse { gateway: change.commit().await? })
    }

    pub async fn rotate_key(
        &self,
        actor: &Actor,
        request: pb::RotateKeyRequest,
    ) -> Reply<pb::RotateKeyResponse> {
        let (key, overlap) =
            (fields::public_key(&request.public_key)?, i64::from(request.overlap_seconds));
        if overlap > MAX_OVERLAP {
            return Err(
                Invalid::new("overlap", "The old key can work for at most 30 days more.").into()
            );
        }
        let mut change = Change::begin(&self.0, actor, &request.consumer_key).await?;
        let (gateway, works_until) = (&mut change.gateway, change.now + overlap);
        let der = match gateway.previous_key.take() {
            _ if gateway.public_key != key.der() => {
                mem::replace(&mut gateway.public_key, key.der().to_vec())
            }
            // Giving the same key again is only a way to cut an overlap short.
            Some(previous) if works_until < previous.works_until => previous.der,
            _ => return Err(Invalid::new("public_key", "The gateway already has this key.").into()),
        };
        gateway.previous_key = (overlap > 0).then_some(PreviousKey { der, works_until });

        let old = if overlap > 0 {
            format!("works until {}", time::minute(works_until))
        } else {
            "has stopped working".to_owned()
        };
        let note = format!("The new key is {}. The old one {old}.", key.fingerprint());
        change.save("key rotated", &note).await?;
        change.tell_operator(&note).await?;
        Ok(pb::RotateKeyResponse { gateway: change.commit().await? })
    }

    pub async fn reset_secret(
        &self,
        actor: &Actor,
        request: pb::ResetSecretRequest,
    ) -> Reply<pb::ResetSecretResponse> {
        let mut change = Change::begin(&self.0, actor, &request.consumer_key).await?;
        let secret = (!request.remove).then(|| CLIENT_SECRET_PREFIX.to_owned() + &token::secret());
        change.gateway.secret_hash = secret.as_ref().map(token::hash);
        let (action, note) = if request.remove {
            ("secret removed", "The gateway no longer has an OAuth 2 client secret.")
        } else {
            (
                "secret made",
                "The gateway has a new OAuth 2 client secret. Any earlier one has stopped working.",
            )
        };
        change.save(action, "").await?;
        change.tell_operator(note).await?;
        change.commit().await?;
        Ok(pb::ResetSecretResponse { secret: or_empty(secret) })
    }
}

/// Gives a note of each change, for the history.
fn edit_details(
    details: &mut GatewayDetails,
    request: &pb::EditGatewayRequest,
) -> Result<Vec<String>, Invalid> {
    let mut notes = Vec::new();
    let mut edit =
        |name: &str, old: Option<&String>, new: Option<&String>, check: fields::Check| {
            // An unchanged value is not checked, since an imported gateway may lack one.
            let old = old.map_or("", String::as_str);
            let new = new
                .filter(|new| *new != old)
                .map(|new| check(new))
                .transpose()?
                .filter(|new| new != old);
            notes.extend(new.iter().map(|new| format!("{name} from {old:?} to {new:?}")));
            Ok::<_, Invalid>(new)
        };
    if let Some(name) = edit("name", Some(&details.name), request.name.as_ref(), fields::name)? {
        details.name = name;
    }
    for (name, value, new, check) in [
        ("home_url", &mut details.home_url, &request.home_url, fields::home_url as fields::Check),
        ("error_url", &mut details.error_url, &request.error_url, fields::error_url),
        ("email", &mut details.email, &request.email, fields::email),
    ] {
        *value = edit(name, value.as_ref(), new.as_ref(), check)?.or(value.take());
    }
    Ok(notes)
}
