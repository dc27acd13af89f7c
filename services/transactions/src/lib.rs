//! Transactions, OAuth 2 grants, nonces, limits on failed sign-ins, the ledger, and the watch for
//! misuse.
//!
//! `api` has a type for each gRPC service, whose methods read a request into the model and take its
//! steps. `store` has a type for each table, and nothing else has a query.

mod api;
mod config;
mod migrations;
mod restore;
mod revocation;
mod store;
mod sweep;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use api::{
    Access, Audit, Devices, Flow, Issuing, Records, Relay, RevocationLog, SealStore, SignIns,
};
pub use config::{Config, Limits};
use gatepass_config::{Lifetimes, Services};
use gatepass_database::Database;
use gatepass_proto::transactions::{
    access_service_server::AccessServiceServer, attempt_service_server::AttemptServiceServer,
    audit_service_server::AuditServiceServer, device_service_server::DeviceServiceServer,
    flow_service_server::FlowServiceServer, grant_service_server::GrantServiceServer,
    ledger_service_server::LedgerServiceServer, relay_service_server::RelayServiceServer,
    revocation_service_server::RevocationServiceServer,
    seal_store_service_server::SealStoreServiceServer,
};
use gatepass_rpc::{Role, Server};
use gatepass_server::{CheckedClock, Clock, Component, Readiness};
pub use migrations::Migrator;
pub use restore::{Recovered, recover};
use revocation::{Ender, RevocationList};
use secrecy::SecretString;
use store::{Caps, Guesses, Mark, Marks, Monitor, Nonces};
use sweep::Sweeper;

/// The parts of one replica.
pub struct Replica {
    pub flow: Flow,
    pub devices: Devices,
    pub sign_ins: SignIns,
    pub issuing: Issuing,
    pub access: Access,
    pub records: Records,
    pub relay: Relay,
    pub seal_store: SealStore,
    pub audit: Audit,
    pub revocations: RevocationLog,
    pub list: Arc<RevocationList>,
    pub ender: Ender,
    pub monitor: Arc<Monitor>,
    pub sweeper: Sweeper,
}

impl Replica {
    pub async fn new(
        database: &Database,
        clock: &Clock,
        lifetimes: Lifetimes,
        limits: Limits,
        name_key: SecretString,
    ) -> Result<Self> {
        let clock = CheckedClock::new(clock.clone());
        if let Some(time) = Marks(database.by_key()).get(Mark::Swept).await? {
            clock.last_ran_at(time);
        }
        let guesses = Guesses::new(&limits, name_key.clone());
        let shared = Context {
            list: Arc::new(RevocationList::new(database.clone(), clock.clone())),
            caps: Arc::new(Caps::new(limits.clone())),
            database: database.clone(),
            clock,
            limits: Arc::new(limits),
            name_key,
        };
        let context = || shared.clone();
        let monitor = Arc::new(Monitor::new(context()));
        let nonces = || Nonces { context: context(), monitor: Arc::clone(&monitor) };
        let flow = || Flow {
            context: context(),
            nonces: nonces(),
            monitor: Arc::clone(&monitor),
            lifetimes,
        };
        let issuing =
            || Issuing { context: context(), nonces: nonces(), monitor: Arc::clone(&monitor) };
        Ok(Self {
            flow: flow(),
            devices: Devices { context: context(), guesses: guesses.clone(), flow: flow() },
            sign_ins: SignIns {
                context: context(),
                guesses: guesses.clone(),
                monitor: Arc::clone(&monitor),
                mails_new_grants: false,
            },
            issuing: issuing(),
            access: Access { context: context(), nonces: nonces(), issuing: issuing() },
            records: Records(context()),
            seal_store: SealStore(context()),
            audit: Audit(context()),
            relay: Relay { context: context(), monitor: Arc::clone(&monitor) },
            revocations: RevocationLog(context()),
            list: Arc::clone(&shared.list),
            ender: shared.ender(),
            sweeper: Sweeper::new(context(), guesses, Arc::clone(&monitor)),
            monitor,
        })
    }
}

/// What every part needs.
#[derive(Clone)]
struct Context {
    database: Database,
    clock: CheckedClock,
    limits: Arc<Limits>,
    name_key: SecretString,
    caps: Arc<Caps>,
    list: Arc<RevocationList>,
}

impl Context {
    fn ender(&self) -> Ender {
        Ender(self.clone())
    }
}

/// Checks all that can be checked without the network.
pub fn check(config: &Config, services: &Services) -> Result<()> {
    Server::new(Role::Transactions, services, &config.identity)?;
    config.name_key()?;
    config.database.check()
}

pub async fn prepare(
    config: &Config,
    services: &Services,
    lifetimes: Lifetimes,
) -> Result<Component> {
    let server = Server::new(Role::Transactions, services, &config.identity)?;
    let database = Database::open::<Migrator>(&config.database).await?;
    let (limits, name_key) = (config.limits.clone(), config.name_key()?);
    let mut replica =
        Replica::new(&database, &Clock::system(), lifetimes, limits, name_key).await?;
    replica.sign_ins.mails_new_grants = config.mail_new_grants;
    let (sweeper, second) = (Arc::new(replica.sweeper), Duration::from_secs(1));
    Ok(server
        .service(FlowServiceServer::new(replica.flow))
        .service(DeviceServiceServer::new(replica.devices))
        .service(AttemptServiceServer::new(replica.sign_ins))
        .service(GrantServiceServer::new(replica.issuing))
        .service(AccessServiceServer::new(replica.access))
        .service(LedgerServiceServer::new(replica.records))
        .service(RelayServiceServer::new(replica.relay))
        .service(SealStoreServiceServer::new(replica.seal_store))
        .service(RevocationServiceServer::new(replica.revocations))
        .service(AuditServiceServer::new(replica.audit))
        .finish(Readiness::new(database, async |database| database.ping().await))?
        .with_periodic_task("clocks", second, Arc::clone(&sweeper), async |sweeper| {
            sweeper.check_clocks().await
        })
        .with_periodic_task("sweep", 5 * second, sweeper, async |sweeper| sweeper.sweep().await)
        .with_periodic_task("revocations", second / 2, replica.list, async |list| {
            list.update().await
        })
        .with_periodic_task("revoked gateways", second, Arc::new(replica.ender), async |ender| {
            ender.end_for_revoked_gateways().await
        })
        .with_periodic_task("monitor", second, replica.monitor, async |monitor| {
            monitor.review().await
        }))
}
