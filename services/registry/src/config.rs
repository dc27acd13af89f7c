use std::{net::SocketAddr, num::NonZeroU16};

use gatepass_config::Identity;
use gatepass_database::DatabaseConfig;
use serde::Deserialize;

use crate::MailConfig;

/// `[registry]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub identity: Identity,
    pub database: DatabaseConfig,
    /// Without it, no mail is sent or kept.
    pub mail: Option<MailConfig>,
    #[serde(default)]
    pub limits: Limits,
    /// Whether the accounts of `gatepass staff` can sign in.
    #[serde(default = "yes")]
    pub local_staff: bool,
}

fn yes() -> bool {
    true
}

/// `[registry.limits]`
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub pending: NonZeroU16,
    /// Registrations in one hour.
    pub per_address: NonZeroU16,
}

impl Default for Limits {
    fn default() -> Self {
        const {
            Self {
                pending: NonZeroU16::new(100).unwrap(),
                per_address: NonZeroU16::new(60).unwrap(),
            }
        }
    }
}
