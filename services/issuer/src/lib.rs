//! The only code that reaches a CA or holds a signing key.
//!
//! The issuer takes a token and a proof from the edge, and nothing else on its word.

mod attempts;
pub mod ca;
mod config;
mod federation;
mod grpc;
pub mod id_tokens;
mod order;
mod proof;
mod sign_in;
mod slots;
pub mod ssh;
mod tokens;

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
pub use config::Config;
pub use federation::Providers;
use gatepass_clock::Clock;
use gatepass_config::{Features, Services};
use gatepass_proto::{
    Fault,
    issuer::{
        federation_service_server::FederationServiceServer,
        issuer_service_server::IssuerServiceServer, key_service_server::KeyServiceServer,
        token_service_server::TokenServiceServer,
    },
    registry::{LookupRequest, LookupResponse, lookup_service_client::LookupServiceClient},
    transactions::grant_service_client::GrantServiceClient,
};
use gatepass_rpc::{Channel, Dialer, Role, Server};
use gatepass_server::{Component, Readiness};
pub use proof::{Password, Proof};

struct Issuer {
    ca: Box<dyn ca::Ca>,
    slots: slots::Slots,
    attempts: attempts::Attempts,
    registry: Channel,
    transactions: Channel,
    features: Features,
    providers: Providers,
    id_tokens: Option<id_tokens::Signer>,
    ssh: Option<ssh::SshCa>,
}

/// Loads every file, and connects to nothing until it serves.
pub fn prepare(config: &Config, services: &Services, features: &Features) -> Result<Component> {
    let server = Server::new(Role::Issuer, services, &config.identity)?;
    let dialer = Dialer::new(Role::Issuer, services, &config.identity)?;
    ensure!(
        config.issues_without_passwords()
            || !features.oauth2.as_ref().is_some_and(|oauth2| oauth2.getcert),
        "X.509 certificates over OAuth 2 need `issuer.myproxy.retriever`; give it, or set `oauth2.getcert = false`"
    );
    // An X.509 subject is the CA's own word. An ID token and an SSH principal rest on the name.
    let names_matter = features.oauth2.is_some() && features.federation.passwords;
    ensure!(
        !names_matter || config.myproxy.as_ref().is_none_or(|myproxy| myproxy.names_are_accounts),
        "OAuth 2 needs `issuer.myproxy.names_are_accounts = true`; set it only if MyProxy stores no credentials, or has `accepted_credentials_mapfile`"
    );
    let transactions = dialer.channel(Role::Transactions)?;
    let clock = Clock::system();
    let issuer = Arc::new(Issuer {
        ca: config.open_ca(&Clock::system())?,
        slots: slots::Slots::new(config.connections.get().into()),
        attempts: attempts::Attempts::new(transactions.clone()),
        registry: dialer.channel(Role::Registry)?,
        transactions,
        features: features.clone(),
        providers: Providers::new(&features.federation, &clock)?,
        id_tokens: features
            .oauth2
            .as_ref()
            .map(|oauth2| id_tokens::Signer::new(oauth2, clock.clone()))
            .transpose()?,
        ssh: features.ssh.as_ref().map(ssh::SshCa::new).transpose()?,
    });

    let shared = || Arc::clone(&issuer);
    let readiness = Readiness::new(shared(), async |issuer| {
        let Issuer { ca, registry, transactions, .. } = &*issuer;
        tokio::try_join!(ca.probe(), registry.check_health(), transactions.check_health()).map(drop)
    });
    let component = server
        .service(IssuerServiceServer::from_arc(shared()))
        .service(FederationServiceServer::from_arc(shared()))
        .service(TokenServiceServer::from_arc(shared()))
        .service(KeyServiceServer::from_arc(shared()))
        .finish(readiness)?;
    Ok(component.with_periodic_task(
        "leases",
        Duration::from_millis(700),
        shared(),
        async |issuer| issuer.attempts.extend().await,
    ))
}

impl Issuer {
    async fn approved_gateway(&self, consumer_key: &str) -> Result<LookupResponse, Fault> {
        let request = LookupRequest { consumer_key: consumer_key.to_owned() };
        let gateway =
            LookupServiceClient::new(self.registry.clone()).lookup(request).await?.into_inner();
        gateway.check_approved()?;
        Ok(gateway)
    }

    fn grants(&self) -> GrantServiceClient<Channel> {
        GrantServiceClient::new(self.transactions.clone())
    }
}
