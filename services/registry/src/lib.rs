//! Gateways and their approvals, staff and their sessions, alerts, and notices by mail.

mod alerts;
mod config;
mod fields;
mod gateways;
mod grpc;
mod history;
mod mail;
mod migrations;
mod staff;
mod tables;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
pub use config::{Config, Limits};
use gatepass_clock::Clock;
use gatepass_config::Services;
use gatepass_database::Database;
use gatepass_proto::{
    registry::{
        alert_service_server::AlertServiceServer,
        gateway_admin_service_server::GatewayAdminServiceServer,
        import_service_server::ImportServiceServer, lookup_service_server::LookupServiceServer,
        registration_service_server::RegistrationServiceServer,
        staff_admin_service_server::StaffAdminServiceServer,
        staff_session_service_server::StaffSessionServiceServer,
        user_admin_service_server::UserAdminServiceServer,
    },
    transactions::relay_service_client::RelayServiceClient,
};
use gatepass_rpc::{Channel, Dialer, Role, Server};
use gatepass_server::{Component, Readiness};
pub use history::Actor;
pub use mail::{MailConfig, Mailer};
pub use migrations::Migrator;

/// The registry's rules, which need nothing but its database.
pub struct Registry {
    database: Database,
    clock: Clock,
    limits: Limits,
    mailer: Option<Mailer>,
}

impl Registry {
    pub fn new(database: Database, clock: Clock, limits: Limits, mailer: Option<Mailer>) -> Self {
        Self { database, clock, limits, mailer }
    }
}

/// The registry with its line to the transactions service, which has the ledger.
struct Service {
    registry: Registry,
    relay: RelayServiceClient<Channel>,
}

/// Checks all that can be checked without the network.
pub fn check(config: &Config, services: &Services) -> Result<()> {
    Server::new(Role::Registry, services, &config.identity)?;
    Dialer::new(Role::Registry, services, &config.identity)?.channel(Role::Transactions)?;
    config.mail.as_ref().map(Mailer::new).transpose()?;
    config.database.check()
}

pub async fn prepare(config: &Config, services: &Services) -> Result<Component> {
    let server = Server::new(Role::Registry, services, &config.identity)?;
    let dialer = Dialer::new(Role::Registry, services, &config.identity)?;
    let mailer = config.mail.as_ref().map(Mailer::new).transpose()?;
    let database = Database::open::<Migrator>(&config.database).await?;
    let service = Arc::new(Service {
        registry: Registry::new(database.clone(), Clock::system(), config.limits, mailer),
        relay: RelayServiceClient::new(dialer.channel(Role::Transactions)?),
    });

    let shared = || Arc::clone(&service);
    let component = server
        .service(LookupServiceServer::from_arc(shared()))
        .service(RegistrationServiceServer::from_arc(shared()))
        .service(GatewayAdminServiceServer::from_arc(shared()))
        .service(ImportServiceServer::from_arc(shared()))
        .service(StaffAdminServiceServer::from_arc(shared()))
        .service(StaffSessionServiceServer::from_arc(shared()))
        .service(AlertServiceServer::from_arc(shared()))
        .service(UserAdminServiceServer::from_arc(shared()))
        .finish(Readiness::new(database, async |database| database.ping().await))?;
    let second = Duration::from_secs(1);
    Ok(component
        .with_periodic_task("mail", second, shared(), async |service| {
            service.registry.send_mail().await
        })
        .with_periodic_task("ledger", second, shared(), async |service| {
            service.relay_actions(Duration::MAX).await
        })
        .with_periodic_task("alerts", second, shared(), async |service| {
            service.fetch_findings().await
        }))
}
