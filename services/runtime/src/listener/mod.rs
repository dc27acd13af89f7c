//! The one accept loop, for HTTPS and gRPC alike.

mod census;
mod grpc;
mod web;

use std::{
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use census::Place;
pub(crate) use grpc::Grpc;
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
pub use web::Peer;
pub(crate) use web::Web;

use crate::Reloading;

const BACKLOG: u32 = 1024;
/// For a TLS handshake, and for each request's head. It also ends idle connections.
const SLOW_CLIENT: Duration = Duration::from_secs(10);
/// Longer than any deadline on a request.
pub(crate) const DRAIN: Duration = Duration::from_secs(65);

pub(crate) enum Endpoint {
    Web(Web),
    Grpc(Grpc),
}

impl Endpoint {
    async fn serve(&self, stream: TcpStream, stop: CancellationToken) -> Result<()> {
        stream.set_nodelay(true)?;
        // Boxed, so that a connection takes only the room that its own kind needs.
        match self {
            Self::Web(web) => Box::pin(web.serve(stream, stop)).await,
            Self::Grpc(grpc) => Box::pin(grpc.serve(stream, stop)).await,
        }
    }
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
    endpoint: Arc<Endpoint>,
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
                let (endpoint, stop) = (Arc::clone(&endpoint), stop.clone());
                tasks.spawn(async move {
                    if let Err(error) = endpoint.serve(stream, stop).await {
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

async fn handshake<S>(tls: &Reloading<ServerConfig>, stream: S) -> Result<TlsStream<S>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    Ok(timeout(SLOW_CLIENT, TlsAcceptor::from(tls.get()).accept(stream)).await??)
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
