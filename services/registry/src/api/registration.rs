//! For the edge: the public form on which a gateway's operator registers it.

use gatepass_database::{DbTransaction, serialize_on};
use gatepass_model::{
    address,
    time::{self, HOUR},
};
use gatepass_proto::{
    Fault,
    registry::{self as pb, registration_service_server::RegistrationService},
};

use super::Reply;
use crate::{
    Context, fields,
    mail::Notice,
    store::{Gateways, StoredGateway},
};

pub struct Registration(pub Context);

gatepass_rpc::serve!(RegistrationService for Registration {
    register: RegisterRequest -> RegisterResponse,
});

impl Registration {
    pub async fn register(&self, request: pb::RegisterRequest) -> Reply<pb::RegisterResponse> {
        // A private key is the mistake that matters most, so it is reported before any other.
        let key = fields::public_key(&request.public_key);
        if gatepass_pkix::holds_private_key(&request.public_key) {
            key.clone()?;
        }
        let (details, key) = (fields::details(request.details)?, key?);
        // One person can have a whole IPv6 site.
        let network = address::network(address::parse(&request.address)?, 32, 48).to_string();

        let db = self.0.database.write().await?;
        let now = self.0.clock.now();
        serialize_on(&db, b"registrations").await?;
        let mut earlier = Gateways(&db).pending_named(&details.name).await?.into_iter();
        let consumer_key = if let Some(same_form) =
            earlier.find(|earlier| earlier.details == details && earlier.public_key == key.der())
        {
            same_form.consumer_key
        } else {
            self.check_limits(&db, &network, now).await?;
            let gateway = StoredGateway {
                registered_from: Some(network),
                ..StoredGateway::pending(fields::new_consumer_key()?, details, &key, now)
            };
            Gateways(&db).insert(&gateway).await?;
            let profile = Gateways(&db).profile(gateway, now).await?;
            self.0.outbox.post(&db, Notice::Registered(&profile)).await?;
            profile.consumer_key
        };
        db.commit().await?;
        Ok(pb::RegisterResponse {
            consumer_key: consumer_key.into(),
            key_fingerprint: key.fingerprint(),
        })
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
