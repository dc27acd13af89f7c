//! One MyProxy server, and what is known of its health.

use std::{num::NonZeroU8, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use gatepass_clock::Clock;
use gatepass_config::{HostPort, Reloading};
use gatepass_pkix::CertificateSummary;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

use super::{
    Config,
    doors::{Doors, Login},
    exchange::{Exchange, Patience},
    host::HostCheck,
    resolved::Resolved,
};
use crate::{
    Password, Proof,
    ca::{CaError, Order, Signed, chain, trust::Trust},
};

/// For how long news of a server stands in for a probe.
const FRESH: Duration = Duration::from_secs(10);

/// `"HOST:PORT"`, or a table that pins the subject of the host's certificate.
#[derive(Clone, Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected \"HOST:PORT\", or { address = \"HOST:PORT\", subject = \"/DC=org/CN=name\" }"
)]
pub enum Address {
    Plain(HostPort<7512>),
    Pinned { address: HostPort<7512>, subject: String },
}

impl Address {
    pub fn host_port(&self) -> &HostPort<7512> {
        let (Self::Plain(address) | Self::Pinned { address, .. }) = self;
        address
    }
}

pub(super) struct Server {
    address: Resolved,
    name: String,
    doors: Doors,
    trust: Reloading<Trust>,
    connect: Duration,
    answer: Duration,
    rest: Duration,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    up: bool,
    heard_at: Option<Instant>,
    probed_at: Option<Instant>,
    failed_at: Option<Instant>,
}

impl Server {
    pub fn new(address: &Address, config: &Config, trust: Reloading<Trust>) -> Result<Self> {
        let pinned = match address {
            Address::Plain(_) => None,
            Address::Pinned { subject, .. } => {
                Some(subject.parse().context("`issuer.myproxy.servers`")?)
            }
        };
        let seconds = |count: NonZeroU8| Duration::from_secs(count.get().into());
        Ok(Self {
            address: Resolved::new(address.host_port().clone()),
            name: address.host_port().to_string(),
            doors: Doors::new(
                Arc::new(HostCheck { trust: trust.clone(), pinned }),
                config.retriever.as_ref(),
            )?,
            trust,
            connect: seconds(config.connect_seconds),
            answer: seconds(config.answer_seconds),
            rest: seconds(config.rest_seconds),
            health: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Hanging up after the server's first answer makes it issue nothing.
    pub async fn check_password(
        &self,
        password: &Password,
        deadline: Instant,
    ) -> Result<(), CaError> {
        let login = self.doors.with_password(password);
        self.connect(&login, deadline).await?.log_in(&login, 60).await
    }

    pub async fn issue(
        &self,
        proof: &Proof,
        order: &Order,
        unfinished: &mut Vec<String>,
        deadline: Instant,
    ) -> Result<Signed, CaError> {
        let login = match proof {
            Proof::Password(password) => self.doors.with_password(password),
            Proof::Verified(user) => self.doors.vouching_for(user)?,
        };
        let mut exchange = self.connect(&login, deadline).await?;
        exchange.log_in(&login, order.lifetime_at(Clock::system().now())?).await?;

        let chain = exchange.sign(order.request.der()).await.inspect_err(|error| {
            unfinished.push(format!(
                "{} was sent the request, and may have signed it: {error}.",
                self.name
            ));
        })?;
        match chain::check(&chain, order, &self.trust.get(), Clock::system().now()) {
            Ok(leaf) => Ok(Signed { chain, leaf, ca: self.name.clone() }),
            Err(error) => {
                let leaf = chain.first().and_then(|der| CertificateSummary::from_der(der).ok());
                let what = leaf.map_or("something".to_owned(), |leaf| {
                    format!("serial {} for {}", leaf.serial, leaf.subject)
                });
                unfinished.push(format!(
                    "{} signed {what}, which was not passed on: {error}.",
                    self.name
                ));
                Err(CaError::Misbehaved(error.to_string()))
            }
        }
    }

    /// Shakes hands and hangs up. That does not end a rest: the server may fail later on.
    pub async fn probe(self: Arc<Self>) -> Result<()> {
        let patience = self.patience(Instant::now() + self.connect);
        let result = Exchange::open(&self.address, self.doors.anonymous(), patience).await;
        self.note(result.is_ok());
        result.map(drop).with_context(|| format!("MyProxy at {}", self.name))
    }

    async fn connect(&self, login: &Login<'_>, deadline: Instant) -> Result<Exchange, CaError> {
        Exchange::open(&self.address, login.tls(), self.patience(deadline)).await
    }

    fn patience(&self, deadline: Instant) -> Patience {
        Patience { connect: self.connect, answer: self.answer, deadline }
    }

    pub fn answered(&self) {
        if self.health.lock().failed_at.take().is_some() {
            tracing::info!(server = self.name, "a MyProxy server is back");
        }
        self.note(true);
    }

    pub fn failed(&self, error: &CaError) {
        tracing::warn!(server = self.name, %error, "a MyProxy server failed");
        self.health.lock().failed_at = Some(Instant::now());
        self.note(false);
    }

    fn note(&self, up: bool) {
        let mut health = self.health.lock();
        (health.up, health.heard_at) = (up, Some(Instant::now()));
        metrics::ca_up(&self.name, up);
    }

    pub fn is_resting(&self) -> bool {
        within(self.health.lock().failed_at, self.rest)
    }

    pub fn is_known_up(&self) -> bool {
        let health = self.health.lock();
        health.up && within(health.heard_at, FRESH)
    }

    /// Whether the caller should probe it, although another server is known to be up.
    pub fn claim_probe(&self) -> bool {
        let mut health = self.health.lock();
        let due = !within(health.heard_at.max(health.probed_at), FRESH)
            && !within(health.failed_at, self.rest);
        if due {
            health.probed_at = Some(Instant::now());
        }
        due
    }
}

fn within(time: Option<Instant>, span: Duration) -> bool {
    time.is_some_and(|time| time.elapsed() < span)
}
