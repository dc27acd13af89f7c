//! The one accept loop, for HTTPS and gRPC alike.

use std::{
    net::{IpAddr, SocketAddr},
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use axum::Router;
use gatepass_pkix::CertificateSummary;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use crate::{Reloading, census::Place};

const BACKLOG: u32 = 1024;
/// When stopping, how long a new connection has to send its first request.
const FIRST_REQUEST: Duration = Duration::from_secs(2);
const LINGER: Duration = Duration::from_millis(500);
/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 48 * 1024;
/// For a TLS handshake, and for each request's head. It also ends idle connections.
const SLOW_CLIENT: Duration = Duration::from_secs(10);
/// Ends an HTTP connection whose client has stopped reading, which no other time-out would.
const MAX_HTTP_AGE: Duration = Duration::from_mins(10);
/// Longer than any deadline on a request.
pub(crate) const DRAIN: Duration = Duration::from_secs(65);

#[derive(Clone)]
pub enum Transport {
    /// HTTP/1.1 with no TLS: behind a proxy, or on the private port.
    Http,
    Https(Reloading<ServerConfig>),
    /// HTTP/2 over mutual TLS.
    Grpc(Reloading<ServerConfig>),
}

/// The other end of a connection. Every request carries it as an extension.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: IpAddr,
    /// Its verified client certificate.
    pub certificate: Option<Arc<CertificateSummary>>,
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

/// Serves until `stop`. Each connection in `tasks` then ends once its requests are answered.
pub(crate) async fn accept(
    listener: TcpListener,
    transport: Transport,
    router: Router,
    stop: CancellationToken,
    tasks: TaskTracker,
) {
    let (census, mut queued) = (Arc::default(), 0..BACKLOG);
    loop {
        // Closing the listener would reset the connections in its queue, so they come first.
        let accepted = tokio::select! {
            biased;
            accepted = listener.accept(), if !stop.is_cancelled() || queued.next().is_some() => accepted,
            () = stop.cancelled() => return,
        };
        match accepted {
            Ok((stream, from)) => {
                let Some(counted) = Place::take(&census, from.ip()) else { continue };
                let peer = Peer { address: from.ip().to_canonical(), certificate: None };
                let connection = Connection { peer, router: router.clone(), stop: stop.clone() };
                let transport = transport.clone();
                tasks.spawn(async move {
                    if let Err(error) = connection.run(stream, transport).await {
                        tracing::debug!(%error, %from, "a connection failed");
                    }
                    drop(counted);
                });
            }
            Err(error) => {
                // Usually there are no file descriptors left, and trying again at once would spin.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

struct Connection {
    peer: Peer,
    router: Router,
    stop: CancellationToken,
}

impl Connection {
    async fn run(self, mut stream: TcpStream, transport: Transport) -> Result<()> {
        stream.set_nodelay(true)?;
        let is_public = !matches!(transport, Transport::Grpc(_));
        let result = self.secure(&mut stream, transport).await;
        // RFC 9112 §9.6: closing with bytes unread resets the connection, and a client that has
        // sent too much would never see the refusal.
        if is_public && stream.shutdown().await.is_ok() {
            drop(timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await);
        }
        result
    }

    async fn secure(mut self, stream: &mut TcpStream, transport: Transport) -> Result<()> {
        let (Transport::Https(tls) | Transport::Grpc(tls)) = &transport else {
            return self.speak(stream, false).await;
        };
        let stream = timeout(SLOW_CLIENT, TlsAcceptor::from(tls.get()).accept(stream)).await??;
        if let Some([leaf, ..]) = stream.get_ref().1.peer_certificates() {
            self.peer.certificate = Some(Arc::new(CertificateSummary::from_der(leaf)?));
        }
        self.speak(stream, matches!(transport, Transport::Grpc(_))).await
    }

    async fn speak(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        grpc: bool,
    ) -> Result<()> {
        let Self { peer, router, stop } = self;
        let used = CancellationToken::new();
        let first_request = used.clone().cancelled_owned();
        let service = hyper::service::service_fn(move |mut request: http::Request<_>| {
            used.cancel();
            request.extensions_mut().insert(peer.clone());
            router.clone().oneshot(request)
        });
        let stream = TokioIo::new(stream);
        if grpc {
            let connection = http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(Duration::from_secs(30))
                // Every sign-in that waits for a slow CA holds a stream.
                .max_concurrent_streams(4096)
                .serve_connection(stream, service);
            drain(connection, stop.cancelled(), http2::Connection::graceful_shutdown).await
        } else {
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(SLOW_CLIENT)
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(stream, service);
            // hyper would close a connection whose first request is still on its way.
            let stopping = async {
                stop.cancelled().await;
                timeout(FIRST_REQUEST, first_request).await
            };
            drain(connection, timeout(MAX_HTTP_AGE, stopping), http1::Connection::graceful_shutdown)
                .await
        }
    }
}

async fn drain<C>(connection: C, signal: impl Future, shut_down: fn(Pin<&mut C>)) -> Result<()>
where
    C: Future<Output = hyper::Result<()>>,
{
    let mut connection = pin!(connection);
    tokio::select! {
        biased;
        result = &mut connection => return Ok(result?),
        _ = signal => shut_down(connection.as_mut()),
    }
    Ok(timeout(DRAIN, connection).await??)
}
