//! The only code that reaches a CA or holds a signing key.
//!
//! The issuer takes a token and a proof from the edge, and nothing else on its word. For each
//! request, `identity` says who the user is, `policy` says whether they may have the credential,
//! and one of the `signers` makes it. `sequence` keeps all of that on the ledger. What comes
//! from a store is checked against `seals`, `ledger` signs the record, and `revocations` remembers
//! what has ended.

mod api;
mod background;
mod config;
pub mod directory;
mod error;
mod identity;
pub mod keys;
pub mod ledger;
mod maintenance;
pub mod myproxy;
mod policy;
mod revocations;
pub mod seals;
pub mod second_factor;
mod sequence;
pub mod signers;

use std::sync::Arc;

use anyhow::Result;
use api::{Federation, Keys, RequestSeals, SignIns, SignedLog, StaffSignIns, Tokens};
use background::Background;
pub use config::{Backends, Config};
pub use error::{BackendError, RetrieverRefusal};
use gatepass_config::{Features, Services};
use gatepass_proto::issuer::{
    GetOfferResponse, federation_service_server::FederationServiceServer,
    issuer_service_server::IssuerServiceServer, key_service_server::KeyServiceServer,
    seal_service_server::SealServiceServer, signed_log_service_server::SignedLogServiceServer,
    staff_service_server::StaffServiceServer, token_service_server::TokenServiceServer,
};
use gatepass_rpc::{Clients, Dialer, Role, Server};
use gatepass_server::{CheckedClock, Clock, Component, Readiness};
pub use identity::{Accounts, Providers};
use ledger::CheckpointWriter;
pub use maintenance::{Maintenance, Tally};
use policy::Policy;
use revocations::Revocations;
use seals::Seals;
use second_factor::SecondFactor;
use sequence::Sequence;
use signers::{id_tokens::IdTokens, key_rings::KeyRings, x509::X509};

/// Loads every file, and connects to nothing until it serves.
pub fn prepare(config: &Config, services: &Services, features: &Features) -> Result<Component> {
    let server = Server::new(Role::Issuer, services, &config.identity)?;
    let dialer = Dialer::new(Role::Issuer, services, &config.identity)?;
    let (registry, transactions) =
        (dialer.channel(Role::Registry)?, dialer.channel(Role::Transactions)?);
    config.check(features)?;

    let clock = Clock::system();
    let backends = Arc::new(config.open(&clock)?);
    let sequence = Arc::new(Sequence::new(transactions.clone(), config.connections.get().into()));
    let seals = Arc::new(Seals::new(
        config.sealing_keys_path(),
        config.sealing_keys.is_some(),
        transactions.clone(),
        CheckedClock::new(clock.clone()),
    )?);
    let revocations = Arc::new(Revocations::new(
        transactions.clone(),
        seals.clone(),
        config.state_file("revocations.db"),
    ));
    let checkpoints = Arc::new(CheckpointWriter::new(
        seals.clone(),
        transactions.clone(),
        config.state_file("ledger.checkpoint"),
    ));
    let policy = Arc::new(Policy {
        clients: Clients::new(registry.clone(), features),
        clock: seals.clock.clone(),
        revocations: revocations.clone(),
        features: features.clone(),
        directory: backends.directory.clone(),
    });
    let providers = Arc::new(Providers::new(&features.federation, &clock)?);
    let x509 = Arc::new(X509 { ca: backends.ca.clone(), passwords: backends.passwords.clone() });
    let id_tokens =
        features.oauth2.as_ref().map(|oauth2| IdTokens::new(oauth2, clock.clone())).transpose()?;
    let second_factor = SecondFactor::new(config.second_factor.as_ref())?;
    let radius = second_factor.radius().cloned();
    let keys = Arc::new(Keys {
        offer: GetOfferResponse {
            x509: backends.ca.is_some(),
            profile: backends.directory.is_some(),
            second_factor: config.second_factor.is_some(),
            push: radius.is_some(),
        },
        rings: KeyRings::new(features, id_tokens.as_ref().map(|tokens| tokens.keys.clone()))?,
        config: features.clusters.clone(),
        id_tokens,
        seals: seals.clone(),
    });

    let readiness = Readiness::new(
        (backends.clone(), registry, transactions),
        async |(backends, registry, transactions)| {
            tokio::try_join!(backends.probe(), registry.check_health(), transactions.check_health())
                .map(drop)
        },
    );
    let sign_ins = SignIns {
        sequence: sequence.clone(),
        policy: policy.clone(),
        providers: providers.clone(),
        x509: x509.clone(),
        seals: seals.clone(),
        second_factor: second_factor.clone(),
    };
    let tokens = Arc::new(Tokens {
        sequence: sequence.clone(),
        policy,
        x509,
        keys: keys.clone(),
        seals: seals.clone(),
    });
    let staff = StaffSignIns {
        tokens: tokens.clone(),
        needs_two_factors: config.has_two_factors(features),
    };
    let component = server
        .service(IssuerServiceServer::new(sign_ins))
        .service(FederationServiceServer::new(Federation { providers, second_factor }))
        .service(TokenServiceServer::from_arc(tokens))
        .service(StaffServiceServer::new(staff))
        .service(KeyServiceServer::from_arc(keys.clone()))
        .service(SignedLogServiceServer::new(SignedLog {
            revocations: revocations.clone(),
            keys: keys.clone(),
            clock,
        }))
        .service(SealServiceServer::new(RequestSeals {
            seals: seals.clone(),
            lifetimes: features.lifetimes.into(),
        }))
        .finish(readiness)?;
    Ok(Background { backends, checkpoints, keys, radius, revocations, seals, sequence }
        .add_to(component, features))
}
