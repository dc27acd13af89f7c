//! The only code that reaches a CA or holds a signing key.
//!
//! The issuer takes a token and a proof from the edge, and nothing else on its word. For each
//! request, `identity` says who the user is, `policy` says whether they may have the credential,
//! and one of the `signers` makes it. `sequence` keeps all of that on the ledger. What comes
//! from a store is checked against `seals`, and `ledger` signs the record.

mod api;
mod config;
pub mod directory;
mod error;
mod identity;
pub mod keys;
pub mod ledger;
mod maintenance;
pub mod myproxy;
mod policy;
pub mod seals;
mod sequence;
pub mod signers;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use api::{Federation, Keys, RequestSeals, SignIns, Tokens};
pub use config::{Backends, Config};
pub use error::{BackendError, RetrieverRefusal};
use gatepass_config::{Features, Services};
use gatepass_proto::issuer::{
    GetOfferResponse, federation_service_server::FederationServiceServer,
    issuer_service_server::IssuerServiceServer, key_service_server::KeyServiceServer,
    seal_service_server::SealServiceServer, token_service_server::TokenServiceServer,
};
use gatepass_rpc::{Clients, Dialer, Role, Server};
use gatepass_server::{Clock, Component, Readiness};
pub use identity::{Accounts, Providers};
use ledger::CheckpointWriter;
pub use maintenance::{Maintenance, Tally};
use policy::{Policy, Sweeper};
use seals::Seals;
use sequence::Sequence;
use signers::{clusters::ClusterKeys, id_tokens::IdTokens, x509::X509};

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
        clock.clone(),
    )?);
    let checkpoints = Arc::new(CheckpointWriter::new(
        seals.clone(),
        transactions.clone(),
        config.checkpoint_path(),
    ));
    let policy = Arc::new(Policy {
        clients: Clients::new(registry.clone(), features),
        clock: clock.clone(),
        features: features.clone(),
        directory: backends.directory.clone(),
    });
    let providers = Arc::new(Providers::new(&features.federation, &clock)?);
    let x509 = Arc::new(X509 { ca: backends.ca.clone(), passwords: backends.passwords.clone() });
    let directory = backends.directory.clone();
    let id_tokens =
        features.oauth2.as_ref().map(|oauth2| IdTokens::new(oauth2, clock)).transpose()?;
    let keys = Arc::new(Keys {
        offer: GetOfferResponse { x509: backends.ca.is_some(), profile: directory.is_some() },
        clusters: ClusterKeys::new(
            &features.clusters,
            id_tokens.as_ref().map(|tokens| tokens.keys.clone()),
        )?,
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
    };
    let component = server
        .service(IssuerServiceServer::new(sign_ins))
        .service(FederationServiceServer::new(Federation(providers)))
        .service(TokenServiceServer::new(Tokens {
            sequence: sequence.clone(),
            policy,
            x509,
            keys: keys.clone(),
            seals: seals.clone(),
        }))
        .service(KeyServiceServer::from_arc(keys.clone()))
        .service(SealServiceServer::new(RequestSeals {
            seals,
            lifetimes: features.lifetimes.into(),
        }))
        .finish(readiness)?
        .with_periodic_task("checkpoints", Duration::from_secs(5), checkpoints, async |writer| {
            writer.catch_up().await
        })
        .with_periodic_task(
            "tokens",
            Duration::from_secs(2),
            (keys, backends),
            async |(keys, backends)| {
                tokio::join!(keys.clusters.reach_tokens(), backends.reach_token()).1
            },
        )
        .with_periodic_task(
            "leases",
            Duration::from_millis(700),
            sequence.clone(),
            async |sequence| sequence.extend_leases().await,
        );
    let Some(directory) = directory else { return Ok(component) };
    let sweeper =
        Arc::new(Sweeper::new(directory.clone(), features.clusters.clone(), sequence.grants()));
    Ok(component
        .with_periodic_task("directory", Duration::from_secs(2), directory, async |directory| {
            directory.probe().await
        })
        .with_periodic_task("directory sweep", Duration::ZERO, sweeper, async |sweeper| {
            sweeper.sweep_when_due().await
        }))
}
