//! A list of MyProxy servers, tried in order.

mod doors;
mod exchange;
mod host;
mod resolved;
mod server;
pub mod wire;

use std::{num::NonZeroU8, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, ensure};
use futures_util::future::select_ok;
use gatepass_config::{ConfigPath, Identity, Reloading};
use gatepass_telemetry::traces;
use serde::Deserialize;
pub use server::Address;
use server::Server;
use tokio::time::Instant;

use super::{Ca, CaError, Order, Signed, trust::Trust};
use crate::{Password, Proof};

/// For all the servers together. With the wait for a slot, it is within the edge's deadline.
const BUDGET: Duration = Duration::from_secs(40);

/// `[issuer.myproxy]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub servers: Vec<Address>,
    /// A PEM file or a grid folder. It must cover the servers, and the certificates they issue.
    pub trust: ConfigPath,
    /// A credential in the servers' `trusted_retrievers`, for issuing without a password.
    pub retriever: Option<Identity>,
    /// The operator's word that nobody can store a credential under another's name. Whoever stores
    /// one chooses its password, so otherwise a right password says nothing of who the user is.
    #[serde(default)]
    pub names_are_accounts: bool,
    /// For connecting and the TLS handshake.
    #[serde(default = "seconds::<3>")]
    pub connect_seconds: NonZeroU8,
    /// For each answer after that. Checking a password may wait for a second factor.
    #[serde(default = "seconds::<15>")]
    pub answer_seconds: NonZeroU8,
    /// For how long a server that has failed is asked only as a last resort.
    #[serde(default = "seconds::<30>")]
    pub rest_seconds: NonZeroU8,
}

pub struct MyProxy {
    servers: Vec<Arc<Server>>,
}

impl MyProxy {
    pub fn new(config: &Config) -> Result<Self> {
        ensure!(!config.servers.is_empty(), "`issuer.myproxy.servers` needs at least one server");
        let path = config.trust.clone();
        let trust = Reloading::new(vec![path.to_path_buf()], move || Trust::read(&path))?;
        let servers = config
            .servers
            .iter()
            .map(|address| Server::new(address, config, trust.clone()).map(Arc::new));
        Ok(Self { servers: servers.collect::<Result<_>>()? })
    }

    fn in_order(&self) -> impl Iterator<Item = &Server> {
        let (resting, awake): (Vec<_>, Vec<_>) =
            self.servers.iter().map(Arc::as_ref).partition(|server| server.is_resting());
        awake.into_iter().chain(resting)
    }
}

/// Runs one request against one server after another, until one gives an answer.
struct Round {
    deadline: Instant,
    last: CaError,
}

impl Round {
    fn new() -> Self {
        Self {
            deadline: Instant::now() + BUDGET,
            last: CaError::Unreachable("no server was asked".to_owned()),
        }
    }

    /// `None` means that the next server should be asked. A refusal is an answer: asking again
    /// would lock the account, or burn a one-time code.
    async fn ask<T>(
        &mut self,
        server: &Server,
        exchange: impl Future<Output = Result<T, CaError>>,
    ) -> Option<Result<T, CaError>> {
        if Instant::now() >= self.deadline {
            return None;
        }
        let exchange = async {
            let result = exchange.await;
            traces::conclude(
                if result.is_ok() { "ok" } else { "not_ok" },
                matches!(result, Err(CaError::Unreachable(_) | CaError::Misbehaved(_))),
            );
            result
        };
        match traces::calling("MyProxy GET", server.name(), exchange).await {
            Err(error @ (CaError::Unreachable(_) | CaError::Misbehaved(_))) => {
                server.failed(&error);
                self.last = error;
                None
            }
            answer => {
                server.answered();
                Some(answer)
            }
        }
    }
}

#[tonic::async_trait]
impl Ca for MyProxy {
    async fn check_password(&self, password: &Password) -> Result<(), CaError> {
        let mut round = Round::new();
        for server in self.in_order() {
            if let Some(answer) =
                round.ask(server, server.check_password(password, round.deadline)).await
            {
                return answer;
            }
        }
        Err(round.last)
    }

    async fn issue(
        &self,
        proof: &Proof,
        order: &Order,
        unfinished: &mut Vec<String>,
    ) -> Result<Signed, CaError> {
        let mut round = Round::new();
        for server in self.in_order() {
            if let Some(answer) =
                round.ask(server, server.issue(proof, order, unfinished, round.deadline)).await
            {
                return answer;
            }
        }
        Err(round.last)
    }

    /// Recent news of a server spares it a probe, each of which costs it a process and a log line.
    async fn probe(&self) -> Result<()> {
        let any_up = self.servers.iter().any(|server| server.is_known_up());
        let due = self.servers.iter().filter(|server| !any_up || server.claim_probe());
        // In tasks of their own, so that a hung server holds up nothing but its own probe.
        let probes: Vec<_> = due.map(|server| tokio::spawn(Arc::clone(server).probe())).collect();
        if any_up {
            return Ok(());
        }
        let probes = probes.into_iter().map(|probe| Box::pin(async { probe.await? }));
        select_ok(probes).await.map(drop).map_err(|error| anyhow!("{error:#}"))
    }
}

fn seconds<const N: u8>() -> NonZeroU8 {
    const { NonZeroU8::new(N).unwrap() }
}
