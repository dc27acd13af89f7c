//! The one accept loop, for HTTPS and gRPC alike.

use std::{
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use futures_util::future::BoxFuture;
use gatepass_config::Reloading;
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{PlaceLimits, Places};

const CONNECTIONS: PlaceLimits = PlaceLimits { total: 4096, crowded: 3072, share: 32 };
const BACKLOG: u32 = 1024;
/// The time for a TLS handshake, and for each request's head. It also ends idle connections.
pub(crate) const SLOW_CLIENT: Duration = Duration::from_secs(10);
/// Longer than any deadline on a request.
pub(crate) const DRAIN: Duration = Duration::from_secs(125);

/// A protocol that a listener speaks.
pub trait Endpoint: Send + Sync + 'static {
    /// Serves one connection. After `stop`, it ends once its requests are answered.
    fn serve(&self, stream: TcpStream, stop: CancellationToken) -> BoxFuture<'_, Result<()>>;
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
    endpoint: Arc<dyn Endpoint>,
    stop: CancellationToken,
    tasks: TaskTracker,
) {
    let (open, mut queued) = (Places::new(CONNECTIONS), 0..BACKLOG);
    loop {
        // Closing the listener would reset the connections in its queue, so they come first.
        let accepted = tokio::select! {
            biased;
            accepted = listener.accept(), if !stop.is_cancelled() || queued.next().is_some() => accepted,
            () = stop.cancelled() => return,
        };
        match accepted {
            Ok((stream, from)) => {
                let Some(permit) = open.take(from.ip()) else { continue };
                let (endpoint, stop) = (Arc::clone(&endpoint), stop.clone());
                tasks.spawn(async move {
                    let served = async {
                        stream.set_nodelay(true)?;
                        endpoint.serve(stream, stop).await
                    };
                    if let Err(error) = served.await {
                        tracing::debug!(%error, %from, "a connection failed");
                    }
                    drop(permit);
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

/// Accepts TLS, and gives up on a slow client.
pub async fn handshake<S>(tls: &Reloading<ServerConfig>, stream: S) -> Result<TlsStream<S>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    Ok(timeout(SLOW_CLIENT, TlsAcceptor::from(tls.get()).accept(stream)).await??)
}

/// Runs a connection until it ends, and asks it to shut down at `signal`.
pub async fn drain<C>(connection: C, signal: impl Future, shut_down: fn(Pin<&mut C>)) -> Result<()>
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
