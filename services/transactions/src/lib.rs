//! The transaction state machine, OAuth 2 grants, nonces, limits on failed sign-ins, the ledger,
//! and the watch for misuse.

mod attempts;
mod begin;
mod config;
mod flow;
mod grants;
mod grpc;
mod guesses;
mod ledger;
mod migrations;
mod monitor;
mod nonces;
mod state;
mod sweep;
mod tables;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
pub use config::{Config, Limits};
use gatepass_clock::Clock;
use gatepass_config::{Lifetimes, Services};
use gatepass_database::Database;
use gatepass_proto::transactions::{
    access_service_server::AccessServiceServer, attempt_service_server::AttemptServiceServer,
    flow_service_server::FlowServiceServer, grant_service_server::GrantServiceServer,
    ledger_service_server::LedgerServiceServer, relay_service_server::RelayServiceServer,
};
use gatepass_rpc::{Role, Server};
use gatepass_server::{Component, Readiness};
pub use migrations::Migrator;
use secrecy::SecretString;

pub struct Transactions {
    database: Database,
    clock: Clock,
    lifetimes: Lifetimes,
    limits: Limits,
    name_key: SecretString,
    monitor: monitor::Monitor,
}

impl Transactions {
    pub fn new(
        database: Database,
        clock: Clock,
        lifetimes: Lifetimes,
        limits: Limits,
        name_key: SecretString,
    ) -> Self {
        Self { database, clock, lifetimes, limits, name_key, monitor: monitor::Monitor::default() }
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
    let service = Arc::new(Transactions::new(
        database.clone(),
        Clock::system(),
        lifetimes,
        config.limits,
        config.name_key()?,
    ));

    let component = server
        .service(FlowServiceServer::from_arc(Arc::clone(&service)))
        .service(AttemptServiceServer::from_arc(Arc::clone(&service)))
        .service(GrantServiceServer::from_arc(Arc::clone(&service)))
        .service(AccessServiceServer::from_arc(Arc::clone(&service)))
        .service(LedgerServiceServer::from_arc(Arc::clone(&service)))
        .service(RelayServiceServer::from_arc(Arc::clone(&service)))
        .finish(Readiness::new(database, async |database| database.ping().await))?;
    Ok(component
        .with_periodic_task(
            "sweep",
            Duration::from_secs(5),
            Arc::clone(&service),
            async |service| service.sweep().await,
        )
        .with_periodic_task("monitor", Duration::from_secs(1), service, async |service| {
            service.review_traffic().await
        }))
}
