//! The caller's side: balancing over replicas, deadlines, and the retries that are safe.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use futures_util::future::{BoxFuture, join_all};
use gatepass_config::{HostPort, Identity, Services};
use gatepass_pkix::CertificateSummary;
use gatepass_proto::REPEATABLE_METHODS;
use gatepass_telemetry::{request, traces};
use gatepass_tls as tls;
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::{net::lookup_host, time::timeout};
use tonic::{Status, body::Body};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus,
    health_client::HealthClient,
};

use crate::{
    Caller, Role,
    access::Revoked,
    replica::{Answer, Call, Failure, Replica, Tls},
};

const DEADLINE: Duration = Duration::from_secs(10);
/// A sign-in may wait for a second factor. The issuer gives up on it before this.
const ISSUER_DEADLINE: Duration = Duration::from_mins(2);
/// How often names are resolved and replicas are asked for their health.
const REFRESH: Duration = Duration::from_secs(1);

/// Makes channels under one identity.
pub struct Dialer {
    services: Services,
    tls: Tls,
}

impl Dialer {
    pub fn new(role: Role, services: &Services, identity: &Identity) -> Result<Self> {
        check_identity(role, services, identity)?;
        let tls = Tls {
            config: tls::mutual_client(&services.ca, identity)?,
            revoked: Revoked::watch(services)?,
        };
        Ok(Self { services: services.clone(), tls })
    }

    /// The configured addresses of a service.
    pub fn addresses(&self, service: Role) -> &[HostPort] {
        match service {
            Role::Registry => &self.services.registry,
            Role::Transactions => &self.services.transactions,
            Role::Issuer => &self.services.issuer,
            Role::Edge | Role::AdminUi | Role::Admin => &[],
        }
    }

    /// Connects on first use, so components can start in any order.
    pub fn channel(&self, service: Role) -> Result<Channel> {
        self.channel_to(service, self.addresses(service).to_vec())
    }

    pub fn channel_to(&self, service: Role, addresses: Vec<HostPort>) -> Result<Channel> {
        ensure!(!addresses.is_empty(), "`services.{service}` needs at least one address");
        let pool = Arc::new(Pool {
            service,
            name: service.server_name().try_into()?,
            addresses,
            tls: self.tls.clone(),
            replicas: Mutex::default(),
            turn: AtomicUsize::new(0),
        });
        tokio::spawn(Pool::keep_fresh(Arc::downgrade(&pool)));
        Ok(Channel { pool, only: None })
    }
}

/// Catches a mixed-up identity at start-up, rather than as a refusal on every call.
pub(crate) fn check_identity(role: Role, services: &Services, identity: &Identity) -> Result<()> {
    let read = |path| -> Result<Vec<_>> {
        tls::read_certificates(path)?
            .iter()
            .map(|der| Ok(CertificateSummary::from_der(der)?))
            .collect()
    };
    let (chain, roots) = (read(&identity.cert)?, read(&services.ca)?);
    let known = chain.iter().any(|link| roots.iter().any(|root| root.subject == link.issuer));
    ensure!(known, "{} is not from the CA in {}", identity.cert.display(), services.ca.display());
    let certificate = &chain[0];
    let fits = Caller::from_certificate(certificate).is_some_and(|caller| caller.role == role);
    ensure!(
        fits,
        "{} is the identity of {}, not of {role}",
        identity.cert.display(),
        certificate.subject
    );
    Ok(())
}

/// All the replicas of one service, as the transport of a generated client.
#[derive(Clone)]
pub struct Channel {
    pool: Arc<Pool>,
    /// Set to ask one replica in particular.
    only: Option<Arc<Replica>>,
}

impl Channel {
    /// Succeeds if a replica says that it can do its job.
    pub async fn check_health(&self) -> Result<()> {
        let serving = self.ask_health().await?.get_ref().status() == ServingStatus::Serving;
        ensure!(serving, "the {} service is up, but not ready", self.pool.service);
        Ok(())
    }

    /// Succeeds if a replica answers at all.
    pub async fn ask_health(&self) -> Result<tonic::Response<HealthCheckResponse>> {
        let answer = HealthClient::new(self.clone()).check(HealthCheckRequest::default()).await;
        answer.map_err(|status| anyhow!("{}", status.message()))
    }

    async fn send(self, call: http::Request<Body>) -> Result<Answer> {
        let (mut head, body) = call.into_parts();
        let repeatable = REPEATABLE_METHODS.contains(&head.uri.path());
        head.uri = format!("https://{}{}", self.pool.name.to_str(), head.uri.path()).parse()?;
        head.headers.insert(request::ID_HEADER, request::id().parse()?);
        traces::pass_on(&mut head.headers);
        let body = Full::new(body.collect().await?.to_bytes());

        let mut replicas = match self.only {
            Some(replica) => vec![replica],
            None => self.pool.in_order().await,
        };
        // A connection that went stale while idle fails once, and the next one may work.
        replicas.extend(replicas.first().filter(|first| first.is_healthy()).cloned());
        let mut last = None;
        for replica in replicas {
            let (error, may_retry) =
                match replica.send(Call::from_parts(head.clone(), body.clone())).await {
                    Ok(answer) => return Ok(answer),
                    Err(Failure::NotSent(error)) => (error, true),
                    Err(Failure::NoAnswer(error)) => (error, repeatable),
                };
            replica.set_healthy(false);
            last = Some(error.context(replica.address));
            if !may_retry {
                break;
            }
        }
        Err(last.unwrap_or_else(|| anyhow!("none of its names resolves")))
    }
}

impl tower::Service<http::Request<Body>> for Channel {
    type Response = Answer;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Answer, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: http::Request<Body>) -> Self::Future {
        let service = self.pool.service;
        let deadline = if service == Role::Issuer { ISSUER_DEADLINE } else { DEADLINE };
        let sent = timeout(deadline, self.clone().send(call));
        Box::pin(async move {
            let answer = sent.await.map_err(anyhow::Error::from).flatten();
            answer.map_err(|error| {
                Status::unavailable(format!("no answer from the {service} service: {error:#}"))
            })
        })
    }
}

struct Pool {
    service: Role,
    name: ServerName<'static>,
    addresses: Vec<HostPort>,
    tls: Tls,
    replicas: Mutex<Vec<Arc<Replica>>>,
    turn: AtomicUsize,
}

impl Pool {
    /// The healthy replicas in turn, then the others as a last resort.
    async fn in_order(&self) -> Vec<Arc<Replica>> {
        if self.replicas.lock().is_empty() {
            self.resolve().await;
        }
        let (mut healthy, others): (Vec<_>, Vec<_>) =
            self.replicas.lock().iter().cloned().partition(|replica| replica.is_healthy());
        let first = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(healthy.len());
        healthy.rotate_left(first.unwrap_or(0));
        [healthy, others].concat()
    }

    async fn resolve(&self) {
        let mut found = BTreeSet::new();
        for HostPort { host, port } in &self.addresses {
            found.extend(lookup_host((host.as_str(), *port)).await.into_iter().flatten());
        }
        // When DNS fails, the replicas that we know are still the best guess.
        if found.is_empty() {
            return;
        }
        let mut replicas = self.replicas.lock();
        replicas.retain(|replica| found.remove(&replica.address));
        replicas.extend(
            found.into_iter().map(|address| {
                Arc::new(Replica::new(address, self.name.clone(), self.tls.clone()))
            }),
        );
    }

    async fn keep_fresh(pool: Weak<Self>) {
        loop {
            tokio::time::sleep(REFRESH).await;
            let Some(pool) = pool.upgrade() else { return };
            pool.resolve().await;
            let replicas = pool.replicas.lock().clone();
            let alone = replicas.len() == 1;
            let checks = replicas.into_iter().map(async |replica| {
                replica.retire_old_connection();
                let channel = Channel { pool: Arc::clone(&pool), only: Some(Arc::clone(&replica)) };
                // With no other replica to prefer, there is nothing to learn.
                replica.set_healthy(
                    alone || matches!(timeout(REFRESH, channel.check_health()).await, Ok(Ok(()))),
                );
            });
            join_all(checks).await;
        }
    }
}
