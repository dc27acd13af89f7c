//! A list of MyProxy servers, and the rules for going from one to the next.

mod config;
mod dns;
mod exchange;
mod health;
mod host;
mod login;
mod refusal;
mod server;
mod verdict;
pub mod wire;

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use config::Timeouts;
pub use config::{Address, Config};
use futures_util::future::select_ok;
use gatepass_config::Reloading;
use gatepass_model::{Username, ledger::Unfinished};
use gatepass_server::Clock;
use gatepass_telemetry::traces;
use health::Duty;
use login::LoginKind;
use parking_lot::Mutex;
use server::Server;
use tokio::time::Instant;

use crate::{
    error::BackendError,
    identity::{PasswordChecker, Passwords, Proof, VerifiedUser},
    sequence::Guess,
    signers::x509::{Ca, CaRequest, PasswordUse, Signed, trust::Trust},
};

pub struct MyProxy {
    servers: Vec<Arc<Server>>,
}

impl MyProxy {
    pub fn new(config: &Config, clock: &Clock) -> Result<Self> {
        ensure!(!config.servers.is_empty(), "`issuer.myproxy.servers` needs at least one server");
        let path = config.trust.clone();
        let trust = Reloading::new(vec![path.to_path_buf()], move || Trust::read(&path))?;
        let server = |address| Server::new(address, config, trust.clone(), clock.clone());
        let servers = config.servers.iter().map(|address| server(address).map(Arc::new));
        Ok(Self { servers: servers.collect::<Result<_>>()? })
    }

    /// Checks that every server would issue for `name` without a password, and issues nothing.
    pub async fn check_retriever(&self, name: &Username) -> Result<(), BackendError> {
        for server in &self.servers {
            server.logins.check_retriever(server, name).await?;
        }
        Ok(())
    }

    /// MyProxy's GET, which checks the proof and signs in one exchange.
    async fn get(
        &self,
        proof: &Proof,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError> {
        let unfinished = &Mutex::new(unfinished);
        let request = |server: Arc<Server>, started| async move {
            let login = match proof {
                Proof::Password(guess) => server.logins.with_password(guess),
                Proof::Verified(user) => server.logins.as_retriever(user)?,
            };
            let mut notes = Vec::new();
            let result = server.issue(&login, order, &mut notes, started).await;
            unfinished.lock().extend(
                notes
                    .into_iter()
                    .map(|detail| Unfinished { ca: Some(server.name.clone()), detail }),
            );
            result
        };
        match proof {
            Proof::Password(_) => {
                self.ask(LoginKind::Password, &[Duty::CheckPasswords, Duty::Sign], request).await
            }
            Proof::Verified(_) => {
                self.ask(LoginKind::Retriever, &[Duty::AdmitRetriever, Duty::Sign], request).await
            }
        }
    }

    /// Asks one server after another, for as long as each fails in a way that makes that safe.
    async fn ask<T, F: Future<Output = Result<T, BackendError>>>(
        &self,
        kind: LoginKind,
        duties: &[Duty],
        request: impl Fn(Arc<Server>, Instant) -> F,
    ) -> Result<T, BackendError> {
        let started = Instant::now();
        let mut servers: Vec<_> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| server.health.lock().priority(duties, started).ok());

        let mut failure = BackendError::Unreachable("no server was asked".to_owned());
        for server in servers {
            if started.elapsed() >= Timeouts::total(kind) {
                break;
            }
            match ask_one(server, duties, request(Arc::clone(server), started)).await {
                // What a server has said is worth more than the news that another is down.
                Err(BackendError::Unreachable(_))
                    if !matches!(failure, BackendError::Unreachable(_)) => {}
                Err(error) if error.is_server_fault() => failure = error,
                answer => return answer,
            }
        }
        Err(failure)
    }
}

async fn ask_one<T>(
    server: &Server,
    duties: &[Duty],
    request: impl Future<Output = Result<T, BackendError>>,
) -> Result<T, BackendError> {
    {
        let (mut health, now) = (server.health.lock(), Instant::now());
        health.priority(duties, now)?;
        health.asking(duties, now);
    }
    traces::calling("MyProxy GET", &server.name, async {
        let result = request.await;
        let failed = result.as_ref().is_err_and(|error| {
            error.is_server_fault() || matches!(error, BackendError::Unanswered(_))
        });
        traces::conclude(if result.is_ok() { "ok" } else { "not_ok" }, failed);
        result
    })
    .await
}

#[tonic::async_trait]
impl PasswordChecker for MyProxy {
    async fn check(&self, guess: &Guess) -> Result<(), BackendError> {
        self.ask(LoginKind::Password, &[Duty::CheckPasswords], |server, started| async move {
            server.check(&server.logins.with_password(guess), started).await
        })
        .await
    }
}

#[tonic::async_trait]
impl Ca for MyProxy {
    async fn issue(
        &self,
        user: &VerifiedUser,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError> {
        self.get(&Proof::Verified(user.clone()), order, unfinished).await
    }

    /// MyProxy checks the site's passwords itself, in the same exchange.
    async fn issue_for_password(
        &self,
        guess: &Guess,
        passwords: &Passwords,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError> {
        let proof = Proof::Password(guess.clone());
        passwords.within_limit(guess, Box::pin(self.get(&proof, order, unfinished))).await
    }

    /// A stored credential may open only for its password.
    fn use_of_password(&self) -> PasswordUse {
        let has_retriever = self.servers.iter().all(|server| server.logins.has_retriever());
        if has_retriever { PasswordUse::Preferred } else { PasswordUse::Needed }
    }

    /// Succeeds if any server can be reached. One with broken PAM counts, because an issuer that
    /// is not ready gets no sign-ins, and only a sign-in can show that PAM works again.
    async fn probe(&self) -> Result<()> {
        // Each probe costs the server a process and a log line, so recent news stands in for one.
        let now = Instant::now();
        let any_up = self.servers.iter().any(|server| server.health.lock().was_just_reached(now));
        let due =
            self.servers.iter().filter(|server| !any_up || server.health.lock().start_probe(now));
        // Each runs in its own task, so that a hung server holds up nothing but its own probe.
        let probes: Vec<_> = due.map(|server| tokio::spawn(Arc::clone(server).probe())).collect();
        if any_up {
            return Ok(());
        }
        let probes = probes.into_iter().map(|probe| Box::pin(async { probe.await? }));
        select_ok(probes).await.map(drop).map_err(|error| anyhow!("{error:#}"))
    }
}
