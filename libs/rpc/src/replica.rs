//! One HTTP/2 connection to one copy of a service, made again whenever it is lost.

use std::{
    error::Error,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use gatepass_config::Reloading;
use gatepass_pkix::CertificateSummary;
use http_body_util::{BodyExt, Collected, Full};
use hyper::{body::Bytes, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{net::TcpStream, sync::Mutex, time::timeout};
use tokio_rustls::TlsConnector;

use crate::{Corked, access::Revoked};

const CONNECT: Duration = Duration::from_secs(2);
/// A host that dies without closing its connections is noticed after two of these.
const PING: Duration = Duration::from_secs(2);

/// A connection's buffers, at both ends, keep what last passed through, such as a password. Closing
/// it frees them, which wipes them.
const MAX_AGE: Duration = Duration::from_secs(10);

/// Every call is unary, so both directions are whole messages.
pub(crate) type Call = http::Request<Full<Bytes>>;
pub(crate) type Answer = http::Response<Collected<Bytes>>;

pub(crate) enum Failure {
    /// The service never saw the call, so any call may be tried elsewhere.
    NotSent(anyhow::Error),
    /// The service may have acted on it.
    NoAnswer(anyhow::Error),
}

/// Who the caller is, and whom it trusts.
#[derive(Clone)]
pub(crate) struct Tls {
    pub config: Reloading<ClientConfig>,
    pub revoked: Reloading<Revoked>,
}

pub(crate) struct Replica {
    pub address: SocketAddr,
    name: ServerName<'static>,
    tls: Tls,
    connection: Mutex<Option<Connection>>,
    healthy: AtomicBool,
}

impl Replica {
    pub fn new(address: SocketAddr, name: ServerName<'static>, tls: Tls) -> Self {
        Self { address, name, tls, connection: Mutex::default(), healthy: true.into() }
    }

    pub fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    pub fn set_healthy(&self, healthy: bool) {
        self.healthy.store(healthy, Ordering::Relaxed);
    }

    /// Calls that are under way finish on the old connection.
    pub fn retire_old_connection(&self) {
        if let Ok(mut current) = self.connection.try_lock() {
            current.take_if(|connection| connection.opened_at.elapsed() > MAX_AGE);
        }
    }

    pub async fn send(&self, call: Call) -> Result<Answer, Failure> {
        let connected = timeout(CONNECT, self.connect()).await;
        let mut sender =
            connected.map_err(anyhow::Error::from).flatten().map_err(Failure::NotSent)?;
        let (head, body) = match sender.try_send_request(call).await {
            Ok(response) => response.into_parts(),
            Err(error) if error.message().is_some() || was_turned_away(error.error()) => {
                // The connection may be draining, in which case it is neither closed nor usable.
                *self.connection.lock().await = None;
                return Err(Failure::NotSent(error.into_error().into()));
            }
            Err(error) => return Err(Failure::NoAnswer(error.into_error().into())),
        };
        let body = body.collect().await.map_err(|error| Failure::NoAnswer(error.into()))?;
        Ok(Answer::from_parts(head, body))
    }

    async fn connect(&self) -> anyhow::Result<http2::SendRequest<Full<Bytes>>> {
        let mut current = self.connection.lock().await;
        let config = self.tls.config.get();
        // A connection would otherwise go on showing an identity long after its renewal.
        let usable = current
            .take()
            .filter(|old| !old.sender.is_closed() && Arc::ptr_eq(&old.config, &config));
        let connection = match usable {
            Some(connection) => connection,
            // Boxed, or every call would carry the room for a TLS handshake.
            None => Box::pin(self.dial(config)).await?,
        };
        ensure!(
            !self.tls.revoked.get().contains(&connection.server),
            "its identity has been revoked"
        );
        Ok(current.insert(connection).sender.clone())
    }

    async fn dial(&self, config: Arc<ClientConfig>) -> anyhow::Result<Connection> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let stream =
            TlsConnector::from(Arc::clone(&config)).connect(self.name.clone(), stream).await?;
        let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let server = CertificateSummary::from_der(leaf.context("it has no certificate")?)?;
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING)
            .keep_alive_timeout(PING)
            .handshake(TokioIo::new(Corked::new(stream)))
            .await?;
        tokio::spawn(connection);
        Ok(Connection { sender, config, server, opened_at: Instant::now() })
    }
}

struct Connection {
    sender: http2::SendRequest<Full<Bytes>>,
    config: Arc<ClientConfig>,
    server: CertificateSummary,
    opened_at: Instant,
}

/// RFC 9113 §8.7: a refused stream, or one past the last that a GOAWAY admits, was not processed.
fn was_turned_away(error: &hyper::Error) -> bool {
    error.source().and_then(|source| source.downcast_ref::<h2::Error>()).is_some_and(|error| {
        error.is_remote()
            && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}
