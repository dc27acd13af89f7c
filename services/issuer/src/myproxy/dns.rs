//! A server's name, and the addresses that it had a moment ago.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use gatepass_config::HostPort;
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};

/// This is short enough to follow a change in DNS, and saves most lookups at a busy site.
const FRESH: Duration = Duration::from_secs(1);

pub(super) struct CachedAddress {
    pub name: HostPort<7512>,
    last: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

impl CachedAddress {
    pub fn new(name: HostPort<7512>) -> Self {
        Self { name, last: Mutex::default() }
    }

    pub async fn connect(&self) -> io::Result<TcpStream> {
        TcpStream::connect(&self.addresses().await?[..]).await
    }

    async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        if let Some((at, addresses)) = &*self.last.lock()
            && at.elapsed() < FRESH
        {
            return Ok(addresses.clone());
        }
        let found: Vec<_> = lookup_host((self.name.host.as_str(), self.name.port)).await?.collect();
        *self.last.lock() = Some((Instant::now(), found.clone()));
        Ok(found)
    }
}
