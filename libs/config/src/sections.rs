use std::{num::NonZeroU16, path::PathBuf};

use gatepass_model::{Lifetime, LifetimeLimits};
use serde::Deserialize;

use super::{ConfigPath, HostPort};

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub cert: ConfigPath,
    pub key: ConfigPath,
}

impl Identity {
    pub fn paths(&self) -> Vec<PathBuf> {
        vec![self.cert.to_path_buf(), self.key.to_path_buf()]
    }
}

/// `[services]`: where the gRPC services are, and whose word to take on who is who.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Services {
    /// The internal CA's certificate.
    pub ca: ConfigPath,
    /// Serial numbers of identities that are shut out, one to a line.
    pub revoked: Option<ConfigPath>,
    #[serde(default)]
    pub registry: Vec<HostPort>,
    #[serde(default)]
    pub transactions: Vec<HostPort>,
    #[serde(default)]
    pub issuer: Vec<HostPort>,
}

/// `[lifetime]`: for how long certificates are issued.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Lifetimes {
    pub default_hours: NonZeroU16,
    pub max_hours: NonZeroU16,
}

impl Lifetimes {
    /// The lifetime to give for a request, within the site's limit and the gateway's.
    pub fn grant(self, requested: Option<Lifetime>, gateway_limit: Option<Lifetime>) -> Lifetime {
        LifetimeLimits::from(self).grant(requested, gateway_limit)
    }

    pub fn longest(self, gateway_limit: Option<Lifetime>) -> Lifetime {
        Lifetime::from_hours(self.max_hours).within(gateway_limit)
    }
}

impl From<Lifetimes> for LifetimeLimits {
    fn from(Lifetimes { default_hours, max_hours }: Lifetimes) -> Self {
        Self { default: Lifetime::from_hours(default_hours), max: Lifetime::from_hours(max_hours) }
    }
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self {
            default_hours: const { NonZeroU16::new(12).unwrap() },
            max_hours: const { NonZeroU16::new(264).unwrap() },
        }
    }
}
