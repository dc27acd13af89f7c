//! For the edge: a gateway's operator registers it, reads its record, and asks for changes.

use gatepass_database::{DbTransaction, serialize_on};
use gatepass_model::{
    address,
    gateway::{GatewaySettings, GatewayStatus, Setting, Typed},
    oauth2::{CLIENT_SECRET_PREFIX, REGISTRATION_TOKEN_PREFIX},
    text::non_empty,
    time::{self, HOUR},
};
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    registry::{self as pb, registration_service_server::RegistrationService},
};
use gatepass_secrets::token;

use super::{
    Reply,
    gateways::{Change, edit},
};
use crate::{
    Actor, Context, fields,
    mail::Notice,
    store::{Gateways, History, StoredGateway},
};

/// Each is in the history and on the ledger, and may be mailed. Anyone can have a pending gateway, so
/// that gets no more in all.
const CHANGES_PER_HOUR: u64 = 20;
/// With this, a page of staff's queue fits in one gRPC message.
const MAX_REQUEST_BYTES: usize = 8192;

pub struct Registration(pub Context);

gatepass_rpc::serve!(RegistrationService for Registration {
    register: RegisterRequest -> RegisterResponse,
    read_registration: ReadRegistrationRequest -> ReadRegistrationResponse,
    update_registration: UpdateRegistrationRequest -> UpdateRegistrationResponse,
});

impl Registration {
    pub async fn register(&self, request: pb::RegisterRequest) -> Reply<pb::RegisterResponse> {
        let made_of_seed = |prefix: &str| {
            non_empty(&request.seed)
                .map(|seed| prefix.to_owned() + &token::derive(seed, &[prefix.as_bytes()]))
        };
        let (own_token, secret) =
            (made_of_seed(REGISTRATION_TOKEN_PREFIX), made_of_seed(CLIENT_SECRET_PREFIX));
        let (secret, needs_token) = (secret.filter(|_| request.wants_secret), request.needs_token);
        // One person can have a whole IPv6 site.
        let network = address::network(address::parse(&request.address)?, 32, 48).to_string();
        let now = self.0.clock.now();
        let new = StoredGateway {
            registered_from: Some(network.clone()),
            registration_token_hash: own_token.as_ref().map(token::hash),
            secret_hash: secret.as_ref().map(token::hash),
            ..read_form(request, secret.is_some(), now)?
        };

        let db = self.0.database.write().await?;
        serialize_on(&db, b"registrations").await?;
        let has_seed =
            |it: &StoredGateway| it.registration_token_hash == new.registration_token_hash;
        let is_repeat = |it: &StoredGateway| {
            (&it.details, &it.public_key, &it.request)
                == (&new.details, &new.public_key, &new.request)
                && it.secret_hash.is_some() == secret.is_some()
                && (has_seed(it) || !needs_token)
        };
        let earlier =
            Gateways(&db).pending_named(&new.details.name).await?.into_iter().find(is_repeat);
        // All that a form holds may be public, so repeating it proves nothing.
        let is_theirs = earlier.as_ref().is_none_or(has_seed);
        let gateway = if let Some(earlier) = earlier {
            Gateways(&db).profile(earlier, now).await?
        } else {
            self.check_limits(&db, &network, now).await?;
            Gateways(&db).insert(&new).await?;
            let profile = Gateways(&db).profile(new, now).await?;
            self.0.outbox.post(&db, Notice::Registered(&profile)).await?;
            profile
        };
        db.commit().await?;
        let [registration_token, client_secret] =
            [own_token, secret].map(|it| or_empty(it.filter(|_| is_theirs)));
        Ok(pb::RegisterResponse {
            consumer_key: gateway.consumer_key.to_string(),
            key_fingerprint: gateway.key_fingerprint.clone(),
            registration_token,
            client_secret,
            gateway: Some(gateway.into()),
        })
    }

    pub async fn read_registration(
        &self,
        request: pb::ReadRegistrationRequest,
    ) -> Reply<pb::ReadRegistrationResponse> {
        let gateways = Gateways(self.0.database.by_key());
        let gateway =
            own(gateways.find(&request.consumer_key).await?, &request.registration_token)?;
        Ok(pb::ReadRegistrationResponse {
            gateway: Some(gateways.profile(gateway, self.0.clock.now()).await?.into()),
        })
    }

    pub async fn update_registration(
        &self,
        request: pb::UpdateRegistrationRequest,
    ) -> Reply<pb::UpdateRegistrationResponse> {
        // A stranger must not hold the lock. The token is checked again under it.
        own(
            Gateways(self.0.database.by_key()).find(&request.consumer_key).await?,
            &request.registration_token,
        )?;
        let (actor, key) = (
            Actor::operator(),
            non_empty(&request.public_key).map(|it| fields::public_key(it)).transpose()?,
        );
        let mut change = Change::begin(&self.0, &actor, &request.consumer_key, None).await?;
        let gateway = own(Some(change.gateway.clone()), &request.registration_token)?;
        if let GatewayStatus::Rejected | GatewayStatus::Revoked = gateway.status {
            let message =
                format!("This gateway is {}, so only staff can change it.", gateway.status);
            return Err(Fault::new(Reason::Forbidden, message).into());
        }
        let is_approved = gateway.status == GatewayStatus::Approved;
        let since = if is_approved { change.now - HOUR } else { 0 };
        if History(&change.db).count_since(&gateway.consumer_key, &actor, since).await?
            >= CHANGES_PER_HOUR
        {
            let when = if is_approved { "in an hour" } else { "before it is approved" };
            let message = format!("A gateway can make {CHANGES_PER_HOUR} changes {when}.");
            return Err(Fault::rate_limited(message, HOUR).into());
        }
        ask_for(&mut change, request.typed.into_iter().collect()).await?;
        let ends_overlap = request.overlap_seconds == 0
            && gateway.previous_key.as_ref().is_some_and(|old| change.now < old.works_until);
        if let Some(key) = key.filter(|key| key.der() != gateway.public_key || ends_overlap) {
            // Staff check only the present key before they approve.
            let overlap = if is_approved { request.overlap_seconds } else { 0 };
            let note = change.replace_key(&key, overlap)?;
            change.save("key rotated", &note).await?;
            change.tell(Notice::KeyChanged { gateway: &change.gateway, note: &note }).await?;
        }
        Ok(pb::UpdateRegistrationResponse { gateway: change.commit().await? })
    }

    async fn check_limits(&self, db: &DbTransaction, network: &str, now: i64) -> Reply<()> {
        let (pending, per_address) = (self.0.limits.pending.get(), self.0.limits.per_address.get());
        if Gateways(db).count_pending_registrations().await? >= pending.into() {
            let message = format!(
                "{pending} registrations are waiting for review, which is the limit. Please try again later."
            );
            return Err(Fault::rate_limited(message, HOUR).into());
        }
        match Gateways(db)
            .nth_latest_registration(network, per_address)
            .await?
            .map(|at| at + HOUR - now)
        {
            Some(wait @ 1..) => {
                let message = format!(
                    "Your address has made {per_address} registrations in an hour, which is the limit. Try again in {}.",
                    time::wait_in_words(wait)
                );
                Err(Fault::rate_limited(message, wait).into())
            }
            _ => Ok(()),
        }
    }
}

/// Gives a pending gateway with no terms, which asks for those in the form.
fn read_form(
    form: pb::RegisterRequest,
    has_secret: bool,
    now: i64,
) -> Result<StoredGateway, Fault> {
    let has_key = !has_secret || !form.public_key.trim_ascii().is_empty();
    let key = has_key.then(|| fields::public_key(&form.public_key)).transpose();
    // A private key is the mistake that matters most, so it is reported before any other.
    if gatepass_pkix::holds_private_key(&form.public_key) {
        key.clone()?;
    }
    let mut mistakes = Vec::from_iter(key.clone().err());
    let settings = edit::with_settings(
        &GatewaySettings::default(),
        &form.typed.into_iter().collect(),
        &mut mistakes,
    );
    let details = fields::details(form.details, mistakes)?;
    let gateway = StoredGateway::pending(fields::new_consumer_key()?, details, key?.as_ref(), now);
    let request = edit::differences(&gateway, &StoredGateway { settings, ..gateway.clone() });
    check_size(&request)?;
    Ok(StoredGateway { request, service_urls: form.service_urls, ..gateway })
}

fn check_size(request: &Typed) -> Result<(), Fault> {
    let longest = request.iter().max_by_key(|(_, text)| text.len());
    match longest {
        Some((field, _))
            if request.values().map(String::len).sum::<usize>() > MAX_REQUEST_BYTES =>
        {
            let rule =
                format!("All that a gateway asks for must fit in {MAX_REQUEST_BYTES} bytes.");
            Err(Fault::invalid(field, rule))
        }
        _ => Ok(()),
    }
}

/// RFC 7592 §2.1: a gateway that does not exist gets the same answer.
fn own(gateway: Option<StoredGateway>, given: &str) -> Result<StoredGateway, Fault> {
    let gateway = gateway.filter(|it| it.registration_token_hash == Some(token::hash(given)));
    gateway.ok_or_else(|| {
        Fault::new(Reason::GrantInvalid, "That is not this gateway's registration token.")
    })
}

/// Makes the changes that only narrow an approved gateway's access, and leaves the rest for staff.
async fn ask_for(change: &mut Change<'_>, typed: Typed) -> Reply<()> {
    let old = change.gateway.clone();
    let asked = edit::edited(&old, &old.request.clone().into_iter().chain(typed).collect())?;
    let is_approved = old.status == GatewayStatus::Approved;
    let mut narrower = edit::differences(&old, &asked);
    check_size(&narrower)?;
    narrower.retain(|field, _| {
        is_approved
            && Setting::of_field(field).is_ok_and(|it| it.narrows(&old.settings, &asked.settings))
    });
    change.edit_and_tell(edit::edited(&old, &narrower)?).await?;

    let request = edit::differences(&change.gateway, &asked);
    if request == change.gateway.request {
        return Ok(());
    }
    let note = edit::describe(&change.gateway, &request);
    change.gateway.request = request;
    change
        .save(if note.is_empty() { "request withdrawn" } else { "asked for a change" }, &note)
        .await?;
    if is_approved {
        let gateway = &change.gateway;
        let withdrawn = Notice::Changed { gateway, note: "Its request for a change was withdrawn" };
        change
            .post(if note.is_empty() { withdrawn } else { Notice::Asked { gateway, note: &note } })
            .await?;
    }
    Ok(())
}
