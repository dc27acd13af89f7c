use std::{
    num::{NonZeroU16, NonZeroU32},
    time::Duration,
};

use anyhow::{Result, ensure};
use gatepass_config::{ConfigPath, Secret};
use serde::Deserialize;
use url::Url;

/// `[issuer.ldap]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub servers: Vec<ServerUrl>,
    /// Roots for the servers' certificates, in place of the system's.
    pub ca: Option<ConfigPath>,
    /// Users are looked for anywhere below this.
    pub base: String,
    /// Without these two, searches are anonymous.
    pub bind_dn: Option<String>,
    pub bind_password: Option<Secret>,
    pub require_group: Option<String>,
    /// A user's entry must also match this.
    pub filter: Option<String>,
    /// With 0, an entry needs no `uidNumber`.
    #[serde(default = "min_uid")]
    pub min_uid: u32,
    /// For connecting and searching, before the next server is tried.
    #[serde(default = "timeout_seconds")]
    pub timeout_seconds: NonZeroU16,
    #[serde(default = "sweep_seconds")]
    pub sweep_seconds: NonZeroU32,
    /// The largest share of users that one sweep believes to have left for one cause.
    #[serde(default = "sweep_max_percent")]
    pub sweep_max_percent: u8,
}

impl Config {
    pub(super) fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.get().into())
    }

    /// Gives it without the stray spaces that pasting leaves, and with its filter in parentheses.
    pub(super) fn checked(&self) -> Result<Self> {
        let trim = |text: &String| gatepass_model::text::trim(text).to_owned();
        let filter = self
            .filter
            .as_ref()
            .map(trim)
            .map(|it| if it.starts_with('(') { it } else { format!("({it})") });
        let config = Self {
            base: trim(&self.base),
            bind_dn: self.bind_dn.as_ref().map(trim),
            require_group: self.require_group.as_ref().map(trim),
            filter,
            ..self.clone()
        };
        ensure!(!config.servers.is_empty(), "`issuer.ldap.servers` needs at least one server");
        for (key, dn) in
            [("base", Some(&config.base)), ("require_group", config.require_group.as_ref())]
        {
            ensure!(
                dn.is_none_or(|dn| dn.contains('=')),
                "`issuer.ldap.{key}` must be a whole DN, such as ou=people,dc=example,dc=org"
            );
        }
        ensure!(
            config.bind_dn.is_some() == config.bind_password.is_some(),
            "`[issuer.ldap]` needs both `bind_dn` and `bind_password`, or neither"
        );
        ensure!(
            config.filter.as_ref().is_none_or(|filter| ldap3::parse_filter(filter).is_ok()),
            "`issuer.ldap.filter` is not an LDAP filter, such as (employeeType=active)"
        );
        ensure!(
            config.sweep_max_percent <= 100,
            "`issuer.ldap.sweep_max_percent` can be at most 100"
        );
        Ok(config)
    }
}

/// `ldaps://HOST[:PORT]`, or `ldap://HOST[:PORT]` for `StartTLS`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct ServerUrl(pub(super) Url);

impl std::str::FromStr for ServerUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = |url: &Url| {
            matches!(url.scheme(), "ldap" | "ldaps")
                && matches!(url.host(), Some(url::Host::Domain(_) | url::Host::Ipv4(_)))
                && matches!(&url[url::Position::BeforePath..], "" | "/")
                && !url.authority().contains('@')
        };
        let url = Url::parse(gatepass_model::text::trim(text)).ok().filter(is_plain);
        url.map(Self).ok_or("expected ldaps://HOST[:PORT], or ldap://HOST[:PORT] for StartTLS, where HOST is a name or an IPv4 address")
    }
}

impl TryFrom<String> for ServerUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl std::fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0[..url::Position::BeforePath])
    }
}

fn min_uid() -> u32 {
    1000
}

fn timeout_seconds() -> NonZeroU16 {
    const { NonZeroU16::new(3).unwrap() }
}

fn sweep_seconds() -> NonZeroU32 {
    const { NonZeroU32::new(300).unwrap() }
}

fn sweep_max_percent() -> u8 {
    25
}
