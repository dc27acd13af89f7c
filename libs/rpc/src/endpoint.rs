//! One HTTP/2 connection, over mutual TLS, from another component or an admin tool.

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use futures_util::{FutureExt, future::BoxFuture};
use gatepass_config::Reloading;
use gatepass_pkix::CertificateSummary;
use gatepass_server::{Endpoint, drain, handshake};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::{Corked, Gate};

pub(crate) struct Grpc {
    pub gate: Gate,
    pub tls: Reloading<ServerConfig>,
}

impl Endpoint for Grpc {
    fn serve(&self, stream: TcpStream, stop: CancellationToken) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.serve_http2(stream, stop))
    }
}

impl Grpc {
    async fn serve_http2(&self, stream: TcpStream, stop: CancellationToken) -> Result<()> {
        let stream = handshake(&self.tls, stream).await?;
        let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let caller = CertificateSummary::from_der(leaf.context("it has no certificate")?)?;
        let service = hyper::service::service_fn(|call| {
            self.gate.answer(&caller, call).map(Ok::<_, Infallible>)
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(30))
            // Every sign-in that waits for a slow CA holds a stream.
            .max_concurrent_streams(4096)
            .serve_connection(TokioIo::new(Corked::new(stream)), service);
        drain(connection, stop.cancelled(), http2::Connection::graceful_shutdown).await
    }
}
