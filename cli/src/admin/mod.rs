//! The commands that are clients of the admin gRPC API.

pub mod alert;
pub mod gateway;
pub mod ledger;
pub mod password;
mod past_grants;
mod revocation;
mod settings;
pub mod staff;
pub mod user;
mod verify;

use std::num::NonZeroU16;

use anyhow::{Result, anyhow};
use gatepass_rpc::{Channel, Role};
use tonic::{Code, Status};

use crate::{config::Config, output::Output};

pub struct Admin {
    pub registry: Channel,
    transactions: Channel,
    /// An administrator's config need not name it.
    issuer: Option<Channel>,
    /// This is known only from a config that has `[transactions]`.
    ledger_days: Option<NonZeroU16>,
    pub output: Output,
}

impl Admin {
    pub fn new(config: &Config, output: Output) -> Result<Self> {
        let dialer = config.dialer(Role::Admin)?;
        Ok(Self {
            registry: dialer.channel(Role::Registry)?,
            transactions: dialer.channel(Role::Transactions)?,
            issuer: dialer.channel(Role::Issuer).ok(),
            ledger_days: config
                .transactions
                .as_ref()
                .and_then(|section| section.limits.ledger_days),
            output,
        })
    }
}

/// Turns a gRPC status into its sentence.
pub fn explain(result: Result<()>) -> Result<()> {
    result.map_err(|error| match error.downcast_ref::<Status>() {
        Some(status) if status.code() == Code::Unavailable => anyhow!(
            "{}. Is it running? `gatepass doctor` can tell more.",
            status.message().trim_end_matches('.')
        ),
        Some(status) => anyhow!("{}", status.message()),
        None => error,
    })
}
