//! One RADIUS server, and what is known of its health.

use std::{
    io::ErrorKind,
    net::{Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use gatepass_config::HostPort;
use gatepass_radius::{self as radius, MAX_PACKET_BYTES, Reply, Request};
use gatepass_secrets::token;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use tokio::{
    net::{UdpSocket, lookup_host},
    time::{Instant, timeout, timeout_at},
};

const STATUS_TIMEOUT: Duration = Duration::from_secs(1);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// A server keeps its answer for repeats for only about five seconds. A later one would be checked again.
const BETWEEN_REPEATS: Duration = Duration::from_secs(2);

/// For how long a server that has failed a sign-in is asked last, whatever it says to probes.
const DOUBT: Duration = Duration::from_mins(10);
/// One silence may be a push that its user ignored.
const SILENCES_TO_BE_DOWN: u8 = 3;

pub(super) struct Server {
    address: HostPort<1812>,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    /// It has answered Status-Server, so silence to that means that it is down.
    knows_status: bool,
    failed_probe: bool,
    /// Of sign-ins in a row that got no good reply. A bad reply counts as enough of them.
    silences: u8,
    doubted_until: Option<Instant>,
}

impl Health {
    fn is_doubted(&self) -> bool {
        self.doubted_until.is_some_and(|end| Instant::now() < end)
    }

    fn is_down(&self) -> bool {
        self.failed_probe || self.is_doubted() && self.silences >= SILENCES_TO_BE_DOWN
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// The server surely has not seen the request, so another may be asked.
    #[error("it cannot be reached: {0}")]
    NotDelivered(String),
    #[error("it did not answer in time; it may be down, or have another shared secret")]
    Silent,
    #[error(transparent)]
    BadReply(#[from] radius::Error),
}

impl Server {
    pub fn new(address: HostPort<1812>) -> Self {
        let server = Self { address, health: Mutex::default() };
        metrics::radius_up(&server.name(), true);
        server
    }

    pub fn name(&self) -> String {
        self.address.to_string()
    }

    /// The lowest is asked first.
    pub fn rank(&self) -> (bool, bool, bool) {
        let health = self.health.lock();
        (health.is_down(), health.is_doubted(), !health.knows_status)
    }

    pub fn knows_status(&self) -> bool {
        self.health.lock().knows_status
    }

    /// Succeeds unless the server is surely down.
    pub async fn probe(&self, secret: &[u8]) -> Result<(), Failure> {
        let request = Request::status(secret, token::random())?;
        let (has_answered, result) = match self.exchange(&request, STATUS_TIMEOUT).await {
            // Some servers sign only the replies that decide something.
            Ok(_) | Err(Failure::BadReply(radius::Error::Unsigned)) => (true, Ok(())),
            Err(Failure::Silent) if !self.knows_status() => (false, Ok(())),
            Err(failure) => (false, Err(failure)),
        };
        self.note(result.as_ref().err(), |health| {
            health.knows_status |= has_answered;
            health.failed_probe = result.is_err();
        });
        result
    }

    pub async fn ask(&self, request: &Request<'_>, patience: Duration) -> Result<Reply, Failure> {
        let result = self.exchange(request, patience).await;
        self.note(result.as_ref().err(), |health| {
            let doubt = Some(Instant::now() + DOUBT);
            health.failed_probe = matches!(result, Err(Failure::NotDelivered(_)));
            match result {
                Ok(_) => (health.silences, health.doubted_until) = (0, None),
                Err(Failure::Silent) => {
                    (health.silences, health.doubted_until) =
                        (health.silences.saturating_add(1), doubt);
                }
                Err(Failure::BadReply(_)) => {
                    (health.silences, health.doubted_until) = (SILENCES_TO_BE_DOWN, doubt);
                }
                Err(Failure::NotDelivered(_)) => {}
            }
        });
        result
    }

    async fn exchange(&self, request: &Request<'_>, patience: Duration) -> Result<Reply, Failure> {
        let socket =
            self.connect().await.map_err(|error| Failure::NotDelivered(error.to_string()))?;
        let (end, mut datagram) = (Instant::now() + patience, vec![0; MAX_PACKET_BYTES]);
        let mut is_first = true;
        while Instant::now() < end {
            let send_and_receive = async {
                socket.send(request.bytes()).await?;
                // `recv` alone would not wake for the news that nothing listens there.
                loop {
                    socket
                        .ready(tokio::io::Interest::READABLE | tokio::io::Interest::ERROR)
                        .await?;
                    if let Some(error) = socket.take_error()? {
                        return Err(error);
                    }
                    match socket.try_recv(&mut datagram) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                        received => return received,
                    }
                }
            };
            match timeout_at(
                end.min(Instant::now() + BETWEEN_REPEATS.min(patience / 3)),
                send_and_receive,
            )
            .await
            {
                Ok(Ok(length)) => return Ok(request.read_reply(&datagram[..length])?),
                Ok(Err(error)) if is_first => return Err(Failure::NotDelivered(error.to_string())),
                // It has died since it got the first copy, and may have acted on that.
                Ok(Err(_)) => break,
                Err(_) => is_first = false,
            }
        }
        Err(Failure::Silent)
    }

    async fn connect(&self) -> std::io::Result<UdpSocket> {
        let found = timeout(LOOKUP_TIMEOUT, lookup_host((&*self.address.host, self.address.port)))
            .await??;
        // Few RADIUS servers listen on IPv6 as well.
        let address = found.min_by_key(std::net::SocketAddr::is_ipv6).ok_or(ErrorKind::NotFound)?;
        let socket = if address.is_ipv4() {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?
        } else {
            UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?
        };
        socket.connect(address).await.map(|()| socket)
    }

    fn note(&self, failure: Option<&Failure>, change: impl FnOnce(&mut Health)) {
        let mut health = self.health.lock();
        let was_down = health.is_down();
        change(&mut health);
        metrics::radius_up(&self.name(), !health.is_down());
        if let Some(error) = failure.filter(|_| !was_down) {
            tracing::warn!(server = self.name(), %error, "a RADIUS server failed");
        }
    }
}
