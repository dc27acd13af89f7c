use std::{
    net::SocketAddr,
    num::{NonZeroU16, NonZeroU32},
};

use anyhow::{Result, ensure};
use gatepass_config::{Identity, Secret};
use gatepass_database::DatabaseConfig;
use gatepass_model::origin::SharedNetworks;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

/// `[transactions]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub identity: Identity,
    pub database: DatabaseConfig,
    /// Keys the hash under which failures are counted per user name, and ties access tokens to
    /// their grants. The same on every replica.
    pub name_key: Secret,
    /// Users are mailed about each new grant, and not only about those that staff end.
    #[serde(default)]
    pub mail_new_grants: bool,
    #[serde(default)]
    pub limits: Limits,
}

impl Config {
    pub(crate) fn name_key(&self) -> Result<SecretString> {
        let key = self.name_key.read()?;
        ensure!(
            key.expose_secret().len() >= 32,
            "`transactions.name_key` is too short; make one with `openssl rand -hex 32`"
        );
        Ok(key)
    }
}

/// `[transactions.limits]`
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub failures_per_name: NonZeroU16,
    pub failures_per_address: NonZeroU16,
    /// For how long a failure counts.
    pub failure_minutes: NonZeroU16,
    pub pending_per_gateway: NonZeroU32,
    /// For those that need no signature: OAuth 2, and the user's own page.
    pub pending_per_address: NonZeroU32,
    /// Their addresses get higher limits, since many people are behind each.
    pub shared_networks: SharedNetworks,
    /// These four count ended and revoked ones too. A user's are counted at each client.
    pub grants_per_user: NonZeroU32,
    pub grants_per_gateway: NonZeroU32,
    pub certificates_per_user: NonZeroU32,
    pub certificates_per_gateway: NonZeroU32,
    /// For how long a refresh token still works after the token that it bought has been used.
    pub refresh_grace_seconds: u16,
    /// Unset keeps the ledger for ever.
    pub ledger_days: Option<NonZeroU16>,
}

impl Default for Limits {
    fn default() -> Self {
        const {
            Self {
                failures_per_name: NonZeroU16::new(20).unwrap(),
                failures_per_address: NonZeroU16::new(100).unwrap(),
                failure_minutes: NonZeroU16::new(15).unwrap(),
                pending_per_gateway: NonZeroU32::new(10_000).unwrap(),
                pending_per_address: NonZeroU32::new(200).unwrap(),
                shared_networks: SharedNetworks::NONE,
                grants_per_user: NonZeroU32::new(5_000).unwrap(),
                grants_per_gateway: NonZeroU32::new(500_000).unwrap(),
                certificates_per_user: NonZeroU32::new(5_000).unwrap(),
                certificates_per_gateway: NonZeroU32::new(100_000).unwrap(),
                refresh_grace_seconds: 60,
                ledger_days: None,
            }
        }
    }
}
