//! One HTTP/1.1 connection from a browser, a gateway or a probe.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use axum::Router;
use futures_util::future::BoxFuture;
use gatepass_config::Reloading;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::listener::{Endpoint, SLOW_CLIENT, drain, handshake};

/// When stopping, how long a new connection has to send its first request.
const FIRST_REQUEST: Duration = Duration::from_secs(2);
const LINGER: Duration = Duration::from_millis(500);
/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 48 * 1024;
/// Ends a connection whose client has stopped reading, which no other time-out would.
const MAX_AGE: Duration = Duration::from_mins(10);

/// The address at the other end of a connection. Every request carries it as an extension.
#[derive(Clone, Copy, Debug)]
pub struct Peer(pub IpAddr);

/// It is cancelled when the server is asked to stop. Every request carries it as an extension.
#[derive(Clone)]
pub struct Stopping(pub CancellationToken);

pub(crate) struct Web {
    pub router: Router,
    /// This is `None` behind a proxy, and on the private port.
    pub tls: Option<Reloading<ServerConfig>>,
}

impl Endpoint for Web {
    fn serve(&self, stream: TcpStream, stop: CancellationToken) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.serve_and_close(stream, stop))
    }
}

impl Web {
    async fn serve_and_close(&self, mut stream: TcpStream, stop: CancellationToken) -> Result<()> {
        let peer = Peer(stream.peer_addr()?.ip().to_canonical());
        let result = async {
            match &self.tls {
                Some(tls) => self.serve_http(handshake(tls, &mut stream).await?, peer, stop).await,
                None => self.serve_http(&mut stream, peer, stop).await,
            }
        }
        .await;
        // RFC 9112 §9.6: closing with bytes unread resets the connection, and a client that has
        // sent too much would never see the refusal.
        if stream.shutdown().await.is_ok() {
            drop(timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await);
        }
        result
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: Peer,
        stop: CancellationToken,
    ) -> Result<()> {
        let used = CancellationToken::new();
        let service = hyper::service::service_fn(|mut request: http::Request<_>| {
            used.cancel();
            request.extensions_mut().insert(peer);
            request.extensions_mut().insert(Stopping(stop.clone()));
            self.router.clone().oneshot(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(SLOW_CLIENT)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        // hyper would close a connection whose first request is still on its way.
        let stopping = async {
            stop.cancelled().await;
            timeout(FIRST_REQUEST, used.cancelled()).await
        };
        drain(connection, timeout(MAX_AGE, stopping), http1::Connection::graceful_shutdown).await
    }
}
