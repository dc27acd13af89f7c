//! The settings for MyProxy, and the time limits that follow from them.

use std::{num::NonZeroU8, time::Duration};

use gatepass_config::{ConfigPath, HostPort, Identity};
use serde::Deserialize;

use super::login::LoginKind;

/// `[issuer.myproxy]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub servers: Vec<Address>,
    /// A PEM file or a grid folder. It must cover the servers, and the certificates they issue.
    pub trust: ConfigPath,
    /// A credential in the servers' `trusted_retrievers`, for issuing without a password.
    pub retriever: Option<Identity>,
    /// The operator's word that nobody can store a credential under another's name. Whoever stores
    /// one chooses its password, so otherwise a right password says nothing of who the user is.
    #[serde(default)]
    pub names_are_accounts: bool,
    /// The time allowed for connecting and the TLS handshake.
    #[serde(default = "seconds::<3>")]
    pub connect_seconds: NonZeroU8,
    /// The time allowed for each answer after that, in place of the defaults in `Timeouts`.
    pub answer_seconds: Option<NonZeroU8>,
    /// For how long a server that has failed is asked only as a last resort.
    #[serde(default = "seconds::<30>")]
    pub rest_seconds: NonZeroU8,
}

/// `"HOST:PORT"`, or a table that pins the subject of the host's certificate.
#[derive(Clone, Debug, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected \"HOST:PORT\", or { address = \"HOST:PORT\", subject = \"/DC=org/CN=name\" }"
)]
pub enum Address {
    Plain(HostPort<7512>),
    Pinned { address: HostPort<7512>, subject: String },
}

impl Address {
    pub fn host_port(&self) -> &HostPort<7512> {
        let (Self::Plain(address) | Self::Pinned { address, .. }) = self;
        address
    }
}

pub(super) struct Timeouts {
    pub connect: Duration,
    /// The time to answer a password, which may wait a minute for a prompt on the user's phone.
    pub password: Duration,
    /// The time for the answers that wait for no person.
    pub answer: Duration,
}

impl Timeouts {
    /// The time for one request at all the servers together. With the wait for a slot, a sign-in
    /// stays within the edge's deadline, and a gateway's call within its client's minute.
    pub fn total(kind: LoginKind) -> Duration {
        Duration::from_secs(match kind {
            LoginKind::Password => 90,
            LoginKind::Retriever => 40,
        })
    }
}

impl Config {
    pub(super) fn timeouts(&self) -> Timeouts {
        Timeouts {
            connect: duration(self.connect_seconds),
            password: duration(self.answer_seconds.unwrap_or(seconds::<75>())),
            answer: duration(self.answer_seconds.unwrap_or(seconds::<15>())),
        }
    }

    pub(super) fn rest(&self) -> Duration {
        duration(self.rest_seconds)
    }
}

fn duration(seconds: NonZeroU8) -> Duration {
    Duration::from_secs(seconds.get().into())
}

fn seconds<const N: u8>() -> NonZeroU8 {
    const { NonZeroU8::new(N).unwrap() }
}
