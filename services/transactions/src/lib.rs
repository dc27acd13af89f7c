//! Transactions, OAuth 2 grants, nonces, limits on failed sign-ins, the ledger, and the watch for
//! misuse.
//!
//! `api` has a type for each gRPC service, whose methods read a request into the model and take its
//! steps. `store` has a type for each table, and nothing else has a query.

mod api;
mod config;
mod migrations;
mod store;
mod sweep;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use api::{Access, Audit, Devices, Flow, Issuing, Records, Relay, SealStore, SignIns};
pub use config::{Config, Limits};
use gatepass_config::{Lifetimes, Services};
use gatepass_database::Database;
use gatepass_proto::transactions::{
    access_service_server::AccessServiceServer, attempt_service_server::AttemptServiceServer,
    audit_service_server::AuditServiceServer, device_service_server::DeviceServiceServer,
    flow_service_server::FlowServiceServer, grant_service_server::GrantServiceServer,
    ledger_service_server::LedgerServiceServer, relay_service_server::RelayServiceServer,
    seal_store_service_server::SealStoreServiceServer,
};
use gatepass_rpc::{Role, Server};
use gatepass_server::{Clock, Component, Readiness};
pub use migrations::Migrator;
use secrecy::SecretString;
use store::{Guesses, Monitor, Nonces};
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
    pub monitor: Arc<Monitor>,
    pub sweeper: Sweeper,
}

impl Replica {
    pub fn new(
        database: &Database,
        clock: &Clock,
        lifetimes: Lifetimes,
        limits: Limits,
        name_key: SecretString,
    ) -> Self {
        let context = || Context { database: database.clone(), clock: clock.clone(), limits };
        let monitor = Arc::new(Monitor::new(context()));
        let nonces = || Nonces { context: context(), monitor: Arc::clone(&monitor) };
        let guesses = Guesses::new(limits, name_key);
        let flow = || Flow {
            context: context(),
            nonces: nonces(),
            monitor: Arc::clone(&monitor),
            lifetimes,
        };
        let issuing =
            || Issuing { context: context(), nonces: nonces(), monitor: Arc::clone(&monitor) };
        Self {
            flow: flow(),
            devices: Devices { context: context(), guesses: guesses.clone(), flow: flow() },
            sign_ins: SignIns {
                context: context(),
                guesses: guesses.clone(),
                monitor: Arc::clone(&monitor),
            },
            issuing: issuing(),
            access: Access { context: context(), nonces: nonces(), issuing: issuing() },
            records: Records(context()),
            seal_store: SealStore(context()),
            audit: Audit(context()),
            relay: Relay { context: context(), monitor: Arc::clone(&monitor) },
            sweeper: Sweeper { context: context(), guesses },
            monitor,
        }
    }
}

/// What every part needs.
struct Context {
    database: Database,
    clock: Clock,
    limits: Limits,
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
    let replica =
        Replica::new(&database, &Clock::system(), lifetimes, config.limits, config.name_key()?);
    Ok(server
        .service(FlowServiceServer::new(replica.flow))
        .service(DeviceServiceServer::new(replica.devices))
        .service(AttemptServiceServer::new(replica.sign_ins))
        .service(GrantServiceServer::new(replica.issuing))
        .service(AccessServiceServer::new(replica.access))
        .service(LedgerServiceServer::new(replica.records))
        .service(RelayServiceServer::new(replica.relay))
        .service(SealStoreServiceServer::new(replica.seal_store))
        .service(AuditServiceServer::new(replica.audit))
        .finish(Readiness::new(database, async |database| database.ping().await))?
        .with_periodic_task(
            "sweep",
            Duration::from_secs(5),
            Arc::new(replica.sweeper),
            async |sweeper| sweeper.sweep().await,
        )
        .with_periodic_task("monitor", Duration::from_secs(1), replica.monitor, async |monitor| {
            monitor.review().await
        }))
}
