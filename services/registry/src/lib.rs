//! Gateways and their approvals, staff and their sessions, alerts, and notices by mail.
//!
//! `api` has a type for each gRPC service, whose methods read a request into the model and take its
//! steps. `store` has a type for each group of tables, and `mail` has the outbox.

mod api;
mod config;
mod fields;
mod grpc;
mod issuer;
mod ledger;
mod mail;
mod migrations;
mod relay;
mod store;

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
pub use api::{AlertAdmin, GatewayAdmin, Import, Lookup, Registration, StaffAdmin, StaffSignIn};
pub use config::{Config, Limits};
use gatepass_config::{Features, Services};
use gatepass_database::Database;
use gatepass_proto::{
    registry::{
        GetSignInWaysResponse, alert_service_server::AlertServiceServer,
        gateway_admin_service_server::GatewayAdminServiceServer,
        import_service_server::ImportServiceServer, lookup_service_server::LookupServiceServer,
        registration_service_server::RegistrationServiceServer,
        staff_admin_service_server::StaffAdminServiceServer,
        staff_session_service_server::StaffSessionServiceServer,
        user_admin_service_server::UserAdminServiceServer,
    },
    transactions::{
        ledger_service_client::LedgerServiceClient, ledger_service_server::LedgerServiceServer,
        relay_service_client::RelayServiceClient,
    },
};
use gatepass_rpc::{Dialer, Role, Server};
use gatepass_server::{Clock, Component, Readiness};
use grpc::ForStaff;
use issuer::Issuer;
use ledger::Ledger;
pub use mail::{MailConfig, Mailer, Outbox};
pub use migrations::Migrator;
use relay::Relay;
pub use store::Actor;

/// What every part of the registry needs.
#[derive(Clone)]
pub struct Context {
    database: Database,
    clock: Clock,
    limits: Limits,
    pub outbox: Arc<Outbox>,
    sign_in: GetSignInWaysResponse,
    issuer: Arc<Issuer>,
}

impl Context {
    pub fn new(database: Database, clock: Clock, limits: Limits, mailer: Option<Mailer>) -> Self {
        let outbox = Arc::new(Outbox { database: database.clone(), clock: clock.clone(), mailer });
        let sign_in = GetSignInWaysResponse { local_accounts: true, as_users: false };
        Self { database, clock, limits, outbox, sign_in, issuer: Arc::default() }
    }
}

/// Checks all that can be checked without the network.
pub fn check(config: &Config, services: &Services, features: &Features) -> Result<()> {
    ways_to_sign_in(config, services, features)?;
    Server::new(Role::Registry, services, &config.identity)?;
    Dialer::new(Role::Registry, services, &config.identity)?.channel(Role::Transactions)?;
    config.mail.as_ref().map(Mailer::new).transpose()?;
    config.database.check()
}

pub async fn prepare(
    config: &Config,
    services: &Services,
    features: &Features,
) -> Result<Component> {
    let server = Server::new(Role::Registry, services, &config.identity)?;
    let dialer = Dialer::new(Role::Registry, services, &config.identity)?;
    let transactions = dialer.channel(Role::Transactions)?;
    let ledger = Ledger(LedgerServiceClient::new(transactions.clone()));
    let sign_in = ways_to_sign_in(config, services, features)?;
    let mailer = config.mail.as_ref().map(Mailer::new).transpose()?;
    let database = Database::open::<Migrator>(&config.database).await?;
    let context = Context {
        sign_in,
        issuer: Issuer::new(dialer).into(),
        ..Context::new(database.clone(), Clock::system(), config.limits, mailer)
    };
    let relay =
        Relay { context: context.clone(), transactions: RelayServiceClient::new(transactions) };

    let second = Duration::from_secs(1);
    Ok(server
        .service(LookupServiceServer::new(Lookup(context.clone())))
        .service(RegistrationServiceServer::new(Registration(context.clone())))
        .service(StaffSessionServiceServer::new(StaffSignIn(context.clone())))
        .service(GatewayAdminServiceServer::new(ForStaff::new(
            GatewayAdmin(context.clone()),
            &relay,
        )))
        .service(ImportServiceServer::new(ForStaff::new(Import(context.clone()), &relay)))
        .service(StaffAdminServiceServer::new(ForStaff::new(StaffAdmin(context.clone()), &relay)))
        .service(AlertServiceServer::new(ForStaff::new(AlertAdmin(context.clone()), &relay)))
        .service(UserAdminServiceServer::new(ForStaff::new(relay.clone(), &relay)))
        .service(LedgerServiceServer::new(ForStaff::new(ledger, &relay)))
        .finish(Readiness::new(database, async |database| database.ping().await))?
        .with_periodic_task("mail", second, context.outbox, async |outbox| outbox.send_due().await)
        .with_periodic_task("ledger", second, relay.clone(), async |relay| {
            relay.send_actions(Duration::MAX).await
        })
        .with_periodic_task("mail for users", second, relay.clone(), async |relay| {
            relay.fetch_user_notices().await
        })
        .with_periodic_task("alerts", second, relay, async |relay| relay.fetch_findings().await))
}

fn ways_to_sign_in(
    config: &Config,
    services: &Services,
    features: &Features,
) -> Result<GetSignInWaysResponse> {
    let as_users = features.staff.is_some();
    ensure!(!as_users || !services.issuer.is_empty(), "`[staff]` needs `services.issuer`");
    Ok(GetSignInWaysResponse { local_accounts: config.local_staff, as_users })
}
