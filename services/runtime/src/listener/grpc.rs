//! One HTTP/2 connection, over mutual TLS, from another component or an admin tool.

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use futures_util::FutureExt;
use gatepass_pkix::CertificateSummary;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::{drain, handshake};
use crate::{
    Reloading,
    grpc::{Corked, Gate},
};

pub(crate) struct Grpc {
    pub gate: Gate,
    pub tls: Reloading<ServerConfig>,
}

impl Grpc {
    pub(super) async fn serve(&self, stream: TcpStream, stop: CancellationToken) -> Result<()> {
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
