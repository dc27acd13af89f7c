//! For staff: gateways, their settings and their keys.

mod change;
pub(super) mod edit;

pub(super) use change::Change;
use gatepass_model::{
    gateway::{DETAILS, Decision, GatewayStatus, Typed},
    oauth2::{CLIENT_SECRET_PREFIX, REGISTRATION_TOKEN_PREFIX},
    paging::Page,
    text::{self, non_empty},
};
use gatepass_proto::{
    convert::{or_empty, required},
    issuer::{self, staff_service_client::StaffServiceClient},
    registry as pb,
};
use gatepass_secrets::token;

use super::Reply;
use crate::{
    Actor, Context, fields,
    mail::Notice,
    store::{GatewaySearch, Gateways, History, StoredGateway},
};

pub struct GatewayAdmin(pub Context);

impl GatewayAdmin {
    pub async fn list_gateways(
        &self,
        _: &Actor,
        request: pb::ListGatewaysRequest,
    ) -> Reply<pb::ListGatewaysResponse> {
        let page = Page::new(request.page_size, &request.page_token)?;
        let search = text::line("search", "The search", &request.search, 300)?;
        let search = GatewaySearch {
            text: non_empty(&*search),
            by_name: request.by_name,
            status: request.status().to_model(),
            is_waiting: request.is_waiting,
        };
        Ok(Gateways(self.0.database.reader()).list(search, &page, self.0.clock.now()).await?)
    }

    pub async fn list_targets(
        &self,
        _: &Actor,
        _: pb::ListTargetsRequest,
    ) -> Reply<pb::ListTargetsResponse> {
        let ask = async |mut issuer: StaffServiceClient<_>| {
            issuer.list_targets(issuer::ListTargetsRequest {}).await
        };
        let issuer::ListTargetsResponse { clusters, resources } = self.0.issuer.call(ask).await?;
        Ok(pb::ListTargetsResponse { clusters, resources })
    }

    pub async fn get_gateway(
        &self,
        _: &Actor,
        request: pb::GetGatewayRequest,
    ) -> Reply<pb::GetGatewayResponse> {
        let (db, key) = (self.0.database.reader(), text::trim(&request.consumer_key));
        // The version is read first, so it can be older than what is shown, and never newer.
        let version = match key.parse() {
            Ok(key) => History(db).version_of(&key).await?,
            Err(_) => 0,
        };
        let gateway = Gateways(db).get(key).await?;
        let history = History(db).of(&gateway.consumer_key, 0).await?;
        let gateway = Some(pb::Gateway {
            version,
            ..Gateways(db).profile(gateway, self.0.clock.now()).await?.into()
        });
        Ok(pb::GetGatewayResponse { gateway, history })
    }

    pub async fn add_gateway(
        &self,
        actor: &Actor,
        request: pb::AddGatewayRequest,
    ) -> Reply<pb::AddGatewayResponse> {
        let (key, details) = (
            fields::public_key(&request.public_key)?,
            fields::details(request.details, Vec::new())?,
        );
        let gateway = StoredGateway::pending(
            fields::new_consumer_key()?,
            details,
            Some(&key),
            self.0.clock.now(),
        );
        let mut change = Change::add(&self.0, actor, gateway).await?;
        if request.approve {
            change.decide(Decision::Approve, "").await?;
        }
        Ok(pb::AddGatewayResponse { gateway: change.commit().await? })
    }

    pub async fn decide(
        &self,
        actor: &Actor,
        request: pb::DecideRequest,
    ) -> Reply<pb::DecideResponse> {
        let reason = text::line("reason", "The reason", &request.reason, 1000)?;
        let mut change =
            Change::begin(&self.0, actor, &request.consumer_key, request.version).await?;
        match required("decision", request.decision().to_model())? {
            Decision::Approve => {
                let gives =
                    request.as_requested || change.gateway.status != GatewayStatus::Approved;
                if gives && request.version.is_none() {
                    change.check_untouched().await?;
                }
                change
                    .approve(request.as_requested, request.typed.into_iter().collect(), &reason)
                    .await?;
            }
            Decision::Reject
                if request.as_requested && change.gateway.status == GatewayStatus::Approved =>
            {
                change.decline_request(&reason).await?;
            }
            decision => change.decide(decision, &reason).await?,
        }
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
        let mut change =
            Change::begin(&self.0, actor, &request.consumer_key, request.version).await?;
        let settings = request.settings_edit()?;
        let pb::EditGatewayRequest { name, home_url, error_url, email, typed, add, remove, .. } =
            request;
        let details = DETAILS.iter().zip([name, home_url, error_url, email]);
        let mut all: Typed =
            details.filter_map(|((field, _), text)| Some(((*field).to_owned(), text?))).collect();
        all.extend(
            settings.mask.iter().map(|it| (it.field().to_owned(), it.text(&settings.values))),
        );
        all.extend(typed);
        let edited = edit::edited(&change.gateway, &all)?;
        let lists =
            edit::lists_with(&edited, add.into_iter().collect(), remove.into_iter().collect())?;
        change.edit_and_tell(edit::edited(&edited, &lists)?).await?;
        Ok(pb::EditGatewayResponse { gateway: change.commit().await? })
    }

    pub async fn rotate_key(
        &self,
        actor: &Actor,
        request: pb::RotateKeyRequest,
    ) -> Reply<pb::RotateKeyResponse> {
        let key = fields::public_key(&request.public_key)?;
        let mut change =
            Change::begin(&self.0, actor, &request.consumer_key, request.version).await?;
        let mut note = change.replace_key(&key, request.overlap_seconds)?;
        // Whoever stole the key may have the token too, and could put their own key back with it.
        if request.overlap_seconds == 0 && change.gateway.registration_token_hash.take().is_some() {
            note += " So has the registration token.";
        }
        change.save("key rotated", &note).await?;
        change.post(Notice::KeyChanged { gateway: &change.gateway, note: &note }).await?;
        Ok(pb::RotateKeyResponse { gateway: change.commit().await? })
    }

    pub async fn reset_secret(
        &self,
        actor: &Actor,
        request: pb::ResetSecretRequest,
    ) -> Reply<pb::ResetSecretResponse> {
        let mut change =
            Change::begin(&self.0, actor, &request.consumer_key, request.version).await?;
        let (hash, prefix, noun, what) = if request.of_registration {
            (
                &mut change.gateway.registration_token_hash,
                REGISTRATION_TOKEN_PREFIX,
                "registration token",
                "registration token",
            )
        } else {
            (
                &mut change.gateway.secret_hash,
                CLIENT_SECRET_PREFIX,
                "secret",
                "OAuth 2 client secret",
            )
        };
        let secret = (!request.remove).then(|| prefix.to_owned() + &token::secret());
        *hash = secret.as_ref().map(token::hash);
        let (verb, note) = if request.remove {
            ("removed", format!("The gateway no longer has any {what}."))
        } else {
            ("made", format!("The gateway has a new {what}. Any earlier one has stopped working."))
        };
        change.save(&format!("{noun} {verb}"), "").await?;
        change.post(Notice::KeyChanged { gateway: &change.gateway, note: &note }).await?;
        change.commit().await?;
        Ok(pb::ResetSecretResponse { secret: or_empty(secret) })
    }
}
