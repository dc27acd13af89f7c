//! One request to one MyProxy server, and what it shows of that server's health.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use gatepass_config::Reloading;
use gatepass_pkix::CertificateSummary;
use gatepass_server::Clock;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    config::{Address, Config, Timeouts},
    dns::CachedAddress,
    exchange::Exchange,
    health::{Duty, Health},
    host::HostCheck,
    login::{Login, LoginKind, Logins},
    refusal::{Cause, ErrorReply, Pam},
    verdict::History,
    wire::Response,
};
use crate::{
    error::BackendError,
    signers::x509::{CaRequest, Signed, trust::Trust},
};

pub(super) struct Server {
    pub name: String,
    pub logins: Logins,
    pub health: Mutex<Health>,
    history: Mutex<History>,
    address: CachedAddress,
    trust: Reloading<Trust>,
    timeouts: Timeouts,
    clock: Clock,
}

impl Server {
    pub fn new(
        address: &Address,
        config: &Config,
        trust: Reloading<Trust>,
        clock: Clock,
    ) -> Result<Self> {
        let pinned = match address {
            Address::Plain(_) => None,
            Address::Pinned { subject, .. } => {
                Some(subject.parse().context("`issuer.myproxy.servers`")?)
            }
        };
        let host = HostCheck { trust: trust.clone(), pinned, clock: clock.clone() };
        Ok(Self {
            name: address.host_port().to_string(),
            logins: Logins::new(Arc::new(host), config.retriever.as_ref())?,
            health: Mutex::new(Health::new(config.rest())),
            history: Mutex::default(),
            address: CachedAddress::new(address.host_port().clone()),
            trust,
            timeouts: config.timeouts(),
            clock,
        })
    }

    /// Hangs up after the server's first answer, so that it issues nothing.
    pub async fn check(&self, login: &Login<'_>, started: Instant) -> Result<(), BackendError> {
        let mut exchange = self.connect(login, started).await?;
        self.log_in(&mut exchange, login, 60, started).await
    }

    pub async fn issue(
        &self,
        login: &Login<'_>,
        order: &CaRequest,
        unfinished: &mut Vec<String>,
        started: Instant,
    ) -> Result<Signed, BackendError> {
        let mut exchange = self.connect(login, started).await?;
        self.log_in(&mut exchange, login, order.lifetime_at(self.clock.now())?, started).await?;

        let deadline = deadline(login, started, self.timeouts.answer);
        let chain = exchange.sign(order.request.der(), deadline).await.map_err(|error| {
            unfinished.push(format!(
                "{} was sent the request, and may have signed it: {error}.",
                self.name
            ));
            self.failed(
                Duty::Sign,
                match (login.kind(), error) {
                    (LoginKind::Password, BackendError::Unreachable(why)) => {
                        BackendError::Unanswered(why)
                    }
                    (_, error) => error,
                },
            )
        })?;
        let leaf = chain.first().cloned();
        let signed = Signed::check(chain, &self.name, order, &self.trust.get(), self.clock.now())
            .map_err(|error| {
            let leaf = leaf.and_then(|der| CertificateSummary::from_der(&der).ok());
            let what = leaf.map_or("something".to_owned(), |leaf| {
                format!("serial {} for {}", leaf.serial, leaf.subject)
            });
            unfinished
                .push(format!("{} signed {what}, which was not passed on: {error}.", self.name));
            self.failed(Duty::Sign, BackendError::Misbehaved(error.to_string()))
        })?;
        self.succeeded(Duty::Sign);
        Ok(signed)
    }

    /// Shakes hands and hangs up, which shows only that the server can be reached.
    pub async fn probe(self: Arc<Self>) -> Result<()> {
        let deadline = Instant::now() + self.timeouts.connect;
        let result = Exchange::open(&self.address, self.logins.anonymous(), deadline).await;
        self.update(|health| health.probed(result.is_ok(), Instant::now()));
        result.map(drop).with_context(|| format!("MyProxy at {}", self.name))
    }

    async fn connect(&self, login: &Login<'_>, started: Instant) -> Result<Exchange, BackendError> {
        let deadline = deadline(login, started, self.timeouts.connect);
        let result = Exchange::open(&self.address, login.tls(), deadline).await;
        if let Err(error) = &result {
            tracing::warn!(server = self.name, %error, "a MyProxy server failed");
            self.update(|health| health.unreachable(Instant::now()));
        } else if self.update(|health| health.connected(Instant::now())) {
            tracing::info!(server = self.name, "a MyProxy server is back");
        }
        result
    }

    async fn log_in(
        &self,
        exchange: &mut Exchange,
        login: &Login<'_>,
        lifetime: u32,
        started: Instant,
    ) -> Result<(), BackendError> {
        let (kind, name) = (login.kind(), login.username());
        let limit = match kind {
            LoginKind::Password => self.timeouts.password,
            LoginKind::Retriever => self.timeouts.answer,
        };
        match exchange.log_in(login, lifetime, deadline(login, started, limit)).await {
            Ok(Response::Ok) => {
                self.history.lock().accepted(kind, name);
                self.succeeded(kind.duty());
                Ok(())
            }
            Ok(Response::Refused(lines)) => {
                Err(self.refused(login, ErrorReply::read(&lines, name)))
            }
            Err(error) if kind == LoginKind::Password => {
                Err(self.failed(kind.duty(), BackendError::Unanswered(error.to_string())))
            }
            Err(error) => Err(self.failed(kind.duty(), error)),
        }
    }

    fn refused(&self, login: &Login<'_>, refusal: ErrorReply) -> BackendError {
        let is_routine = matches!(
            refusal.cause,
            Cause::UnknownName
                | Cause::WrongPassphrase
                | Cause::Pam(Pam::WrongPassword | Pam::UnknownName)
        );
        if !is_routine {
            tracing::warn!(server = self.name, cause = refusal.text, "a MyProxy server refused");
        }
        let error = self.history.lock().judge(login.kind(), login.username(), refusal);
        if error.is_server_fault() { self.failed(login.kind().duty(), error) } else { error }
    }

    fn succeeded(&self, duty: Duty) {
        if self.update(|health| health.succeeded(duty)) {
            tracing::info!(server = self.name, ?duty, "a MyProxy server is back");
        }
    }

    fn failed(&self, duty: Duty, error: BackendError) -> BackendError {
        tracing::warn!(server = self.name, ?duty, %error, "a MyProxy server failed");
        self.update(|health| health.failed(duty, error.clone(), Instant::now()));
        error
    }

    fn update<T>(&self, change: impl FnOnce(&mut Health) -> T) -> T {
        let mut health = self.health.lock();
        let result = change(&mut health);
        metrics::ca_up(&self.name, health.is_up());
        result
    }
}

/// The end of a step that may take `limit`, in a request that began at `started`.
fn deadline(login: &Login<'_>, started: Instant, limit: Duration) -> Instant {
    (Instant::now() + limit).min(started + Timeouts::total(login.kind()))
}
