//! Users' wrong passwords and device codes, for as long as they count against a limit.

use std::net::IpAddr;

use gatepass_database::{DbTransaction, delete_in_batches};
use gatepass_model::{
    Username, address,
    origin::{Origin, SHARED_FACTOR, SharedNetworks},
    time::MINUTE,
};
use gatepass_secrets::token;
use gatepass_store::{FailureTable, Guesser, ServiceError, Throttle};
use sea_orm::entity::prelude::*;
use secrecy::{ExposeSecret, SecretString};

use super::{Attempts, known_networks::KnownNetworks};
use crate::Limits;

/// Wrong device codes that are allowed from one address, and from the network around it.
const CODES_PER_ADDRESS: u32 = 10;
const CODES_PER_NETWORK: u32 = 100;

#[derive(Clone)]
pub struct Guesses {
    throttle: Throttle<Entity>,
    name_key: SecretString,
    shared_networks: SharedNetworks,
}

impl Guesses {
    pub fn new(limits: &Limits, name_key: SecretString) -> Self {
        let throttle = Throttle {
            table: Entity,
            per_name: limits.failures_per_name.get().into(),
            per_address: limits.failures_per_address.get().into(),
            window: i64::from(limits.failure_minutes.get()) * MINUTE,
            network_advice: " They came from your network, and may not have been yours. If many people share it, as in a class, this site's staff can raise its limit.",
        };
        Self { throttle, name_key, shared_networks: limits.shared_networks.clone() }
    }

    /// What a guess counts against. The user's own browsers share a count, and each network from
    /// which they have signed in has one, so that strangers can use up only the count for strangers.
    pub async fn guesser(
        &self,
        db: &DbTransaction,
        username: &Username,
        address: IpAddr,
        browser_proofs: &[String],
    ) -> Result<Guesser, DbErr> {
        let (name, proof) = (self.digest(username), self.browser_proof(username));
        if browser_proofs.iter().any(|given| token::same(given, &proof)) {
            // Strangers may share its address too.
            let own = format!("{name} in a known browser");
            return Ok(Guesser { name: own.clone(), address: own });
        }
        let origin = Origin::new(address, &self.shared_networks);
        Ok(match KnownNetworks(db).find(&name, address).await? {
            Some(network) => Guesser::new(format!("{name} from {network}"), &origin),
            None => Guesser::new(name, &origin),
        })
    }

    pub async fn note_success(
        &self,
        db: &DbTransaction,
        username: &Username,
        address: IpAddr,
        now: i64,
    ) -> Result<(), DbErr> {
        KnownNetworks(db).note(&self.digest(username), address, now).await
    }

    /// What a browser is given when this user signs in with it.
    pub fn browser_proof(&self, username: &Username) -> String {
        token::derive(self.name_key.expose_secret(), &[b"browser", username.folded().as_bytes()])
    }

    /// The name is hashed with a key, since it may be a mistyped password.
    fn digest(&self, username: &Username) -> String {
        token::derive(self.name_key.expose_secret(), &[username.folded().as_bytes()])
    }

    /// Fails past a limit. False means that the guess must wait for others that are being checked.
    pub async fn admit(
        &self,
        db: &DbTransaction,
        guesser: &Guesser,
        now: i64,
    ) -> Result<bool, ServiceError> {
        self.throttle.admit(db, guesser, Attempts(db).guesses_like(guesser, now), now).await
    }

    /// Fails past a limit on wrong device codes. They are counted apart from wrong passwords, and the
    /// network stands in for the name.
    pub async fn admit_code(
        &self,
        db: &DbTransaction,
        from: IpAddr,
        now: i64,
    ) -> Result<Guesser, ServiceError> {
        let is_shared = self.shared_networks.contains(from);
        let (place, factor) = if is_shared { ("shared in", SHARED_FACTOR) } else { ("near", 1) };
        let guesser = Guesser {
            name: format!("codes {place} {}", address::network(from, 24, 48)),
            address: format!("codes from {}", address::limit_key(from)),
        };
        let throttle = Throttle {
            per_name: CODES_PER_NETWORK * factor,
            per_address: CODES_PER_ADDRESS * factor,
            ..self.throttle
        };
        // A code is judged before `db` commits, so none is ever in progress.
        throttle.admit(db, &guesser, async { Ok(Vec::new()) }, now).await?;
        Ok(guesser)
    }

    pub async fn count_failure(
        &self,
        db: &DbTransaction,
        attempt_id: &str,
        guesser: &Guesser,
        now: i64,
    ) -> Result<(), DbErr> {
        self.throttle.count_failure(db, attempt_id, guesser, now).await
    }

    pub async fn sweep(&self, db: &impl ConnectionTrait, now: i64) -> Result<(), DbErr> {
        KnownNetworks(db).sweep(now).await?;
        delete_in_batches::<Entity>(db, Column::AttemptId, self.throttle.aged_out(now)).await
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "sign_in_failures")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    attempt_id: String,
    name_digest: String,
    address_key: String,
    at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

impl FailureTable for Entity {
    const ID: Column = Column::AttemptId;
    const NAME: Column = Column::NameDigest;
    const ADDRESS: Column = Column::AddressKey;
    const AT: Column = Column::At;
}
