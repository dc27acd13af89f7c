//! The yardstick: a MyProxy GET with nothing around it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use gatepass_issuer::myproxy::wire::{self, Parsed, Response};
use gatepass_tls as tls;
use rustls::{RootCertStore, client::Resumption, version::TLS13};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::Arguments;

pub struct Client {
    tls: TlsConnector,
    port: u16,
    request: String,
}

impl Client {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let Arguments { username, password, .. } = arguments;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(tls::read_certificates(&arguments.user_ca)?);
        let builder = rustls::ClientConfig::builder_with_provider(tls::PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])?;
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.resumption = Resumption::disabled();
        let request = format!(
            "VERSION=MYPROXYv2\nCOMMAND=0\nUSERNAME={username}\nPASSPHRASE={password}\nLIFETIME=43200\n\0"
        );
        Ok(Self { tls: Arc::new(config).into(), port: arguments.myproxy_port, request })
    }

    /// Gives the leaf certificate.
    pub async fn get(&self, certificate_request: &[u8]) -> Result<Vec<u8>> {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).await?;
        stream.set_nodelay(true)?;
        let mut stream = self.tls.connect("localhost".try_into()?, stream).await?;
        stream.read_u8().await?;
        stream.write_all(b"0").await?;
        let response = ask(&mut stream, self.request.as_bytes(), wire::response).await?;
        ensure!(response == Response::Ok, "{response:?}");
        Ok(ask(&mut stream, certificate_request, wire::chain).await?.map_err(anyhow::Error::msg)?
            [0]
        .to_vec())
    }
}

async fn ask<T>(
    stream: &mut TlsStream<TcpStream>,
    question: &[u8],
    parse: fn(&[u8]) -> Parsed<T>,
) -> Result<T> {
    stream.write_all(question).await?;
    let mut received = Vec::with_capacity(4096);
    loop {
        ensure!(stream.read_buf(&mut received).await? > 0, "the server hung up");
        if let Some(answer) = parse(&received)? {
            return Ok(answer);
        }
    }
}
