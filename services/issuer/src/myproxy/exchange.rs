//! One connection, taken through the steps of a GET.

use std::{io, sync::Arc};

use rustls::{
    ClientConfig, ProtocolVersion,
    pki_types::{CertificateDer, ServerName},
};
use secrecy::ExposeSecret;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout_at},
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{
    dns::CachedAddress,
    login::Login,
    wire::{self, Parsed, Response},
};
use crate::error::BackendError;

pub(super) struct Exchange {
    stream: TlsStream<TcpStream>,
}

impl Exchange {
    pub async fn open(
        address: &CachedAddress,
        tls: Arc<ClientConfig>,
        deadline: Instant,
    ) -> Result<Self, BackendError> {
        before(deadline, async {
            let name = ServerName::try_from(address.name.host.clone()).map_err(io::Error::other)?;
            let stream = address.connect().await?;
            stream.set_nodelay(true)?;
            let mut stream = TlsConnector::from(tls).connect(name, stream).await?;
            // Writing before this byte has come costs a delayed ACK.
            if stream.get_ref().1.protocol_version() == Some(ProtocolVersion::TLSv1_3)
                && stream.read_u8().await? != 0
            {
                return Err(BackendError::Unreachable("it does not speak MyProxy".to_owned()));
            }
            Ok(Self { stream })
        })
        .await
    }

    pub async fn log_in(
        &mut self,
        login: &Login<'_>,
        lifetime: u32,
        deadline: Instant,
    ) -> Result<Response, BackendError> {
        before(deadline, async {
            // This is GSI's "no delegation" flag. The server hangs unless it has its own record.
            self.send(b"0").await?;
            self.send(login.request(lifetime).expose_secret().as_bytes()).await?;
            self.receive(wire::response).await
        })
        .await
    }

    pub async fn sign(
        mut self,
        request: &[u8],
        deadline: Instant,
    ) -> Result<Vec<CertificateDer<'static>>, BackendError> {
        let chain = before(deadline, async {
            self.send(request).await?;
            self.receive(wire::chain).await
        });
        chain.await?.map_err(|text| BackendError::Misbehaved(format!("it could not sign: {text}")))
    }

    async fn send(&mut self, record: &[u8]) -> io::Result<()> {
        self.stream.write_all(record).await?;
        self.stream.flush().await
    }

    /// Stops at the end of the message, so it never meets the missing `close_notify` unless the
    /// message is cut short.
    async fn receive<T>(&mut self, parse: fn(&[u8]) -> Parsed<T>) -> Result<T, BackendError> {
        let mut received = Vec::with_capacity(4096);
        loop {
            if self.stream.read_buf(&mut received).await? == 0 {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            if let Some(message) =
                parse(&received).map_err(|error| BackendError::Misbehaved(error.to_string()))?
            {
                return Ok(message);
            }
        }
    }
}

async fn before<T>(
    deadline: Instant,
    step: impl Future<Output = Result<T, BackendError>>,
) -> Result<T, BackendError> {
    let result = timeout_at(deadline, step).await;
    result
        .unwrap_or_else(|_| Err(BackendError::Unreachable("it did not answer in time".to_owned())))
}

impl From<io::Error> for BackendError {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::General(why)) => why.clone(),
            _ if error.kind() == io::ErrorKind::UnexpectedEof => "it hung up".to_owned(),
            _ => error.to_string(),
        })
    }
}
