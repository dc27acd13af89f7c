use std::{net::SocketAddr, num::NonZeroU16};

use anyhow::{Result, bail};
use gatepass_clock::Clock;
use gatepass_config::Identity;
use serde::Deserialize;

use crate::ca::{Ca, builtin, myproxy};

/// `[issuer]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub identity: Identity,
    /// Exchanges with the CA at once.
    #[serde(default = "default_connections")]
    pub connections: NonZeroU16,
    pub myproxy: Option<myproxy::Config>,
    pub builtin: Option<builtin::Config>,
}

impl Config {
    pub fn open_ca(&self, clock: &Clock) -> Result<Box<dyn Ca>> {
        match (&self.myproxy, &self.builtin) {
            (Some(myproxy), None) => Ok(Box::new(myproxy::MyProxy::new(myproxy, clock)?)),
            (None, Some(builtin)) => Ok(Box::new(builtin::BuiltIn::new(builtin, clock.clone())?)),
            _ => bail!("`[issuer]` needs exactly one of `[issuer.myproxy]` and `[issuer.builtin]`"),
        }
    }

    pub fn issues_without_passwords(&self) -> bool {
        self.myproxy.as_ref().is_none_or(|myproxy| myproxy.retriever.is_some())
    }
}

fn default_connections() -> NonZeroU16 {
    const { NonZeroU16::new(32).unwrap() }
}
