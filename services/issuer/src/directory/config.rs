use std::{
    num::{NonZeroU16, NonZeroU32},
    time::Duration,
};

use anyhow::{Result, ensure};
use gatepass_config::{ConfigPath, Secret, ldap_filter};
use gatepass_model::text;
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
    /// How the cluster spells a name. The default depends on the server.
    pub name_case: Option<NameCase>,
    /// What the cluster adds to each name.
    #[serde(default)]
    pub name_suffix: String,
    #[serde(default)]
    pub subject: Subject,
    /// Each is a path, or a program's name in any folder.
    #[serde(default = "refused_shells")]
    pub refused_shells: Vec<String>,
    /// Whether `shadowLastChange`, `shadowMax` and `shadowInactive` expire passwords and accounts.
    #[serde(default = "yes")]
    pub shadow_ageing: bool,
    #[serde(default)]
    pub end_grants_on_password_change: bool,
    /// For connecting and searching, before the next server is tried.
    #[serde(default = "timeout_seconds")]
    pub timeout_seconds: NonZeroU16,
    #[serde(default = "sweep_seconds")]
    pub sweep_seconds: NonZeroU32,
    /// The largest share of users that one sweep believes to have left for one cause.
    #[serde(default = "sweep_max_percent")]
    pub sweep_max_percent: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NameCase {
    Lower,
    Keep,
}

/// What gateways get as `sub`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    /// The entry's name, which may one day be somebody else's.
    #[default]
    Name,
    /// The entry's id, which never is.
    Id,
}

impl Config {
    /// Gives the rest of a name that ends with `name_suffix`.
    pub(super) fn strip_suffix<'a>(&self, name: &'a str) -> Option<&'a str> {
        let (rest, end) = name.split_at_checked(name.len().checked_sub(self.name_suffix.len())?)?;
        (!rest.is_empty() && !end.is_empty() && end.eq_ignore_ascii_case(&self.name_suffix))
            .then_some(rest)
    }

    pub(super) fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.get().into())
    }

    /// Gives it without the stray spaces that pasting leaves, and with its filter in parentheses.
    pub(super) fn checked(&self) -> Result<Self> {
        let trim = |text: &String| text::trim(text).to_owned();
        let config = Self {
            base: trim(&self.base),
            bind_dn: self.bind_dn.as_ref().map(trim),
            require_group: self.require_group.as_ref().map(trim),
            filter: self.filter.as_deref().map(ldap_filter),
            name_suffix: trim(&self.name_suffix),
            refused_shells: self.refused_shells.iter().map(trim).collect(),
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
            text::is_account_name(&format!("a{}", config.name_suffix)),
            "`issuer.ldap.name_suffix` must be short, and of letters, digits and ._-@+, such as @example.org"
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
        let url = Url::parse(text::trim(text)).ok().filter(is_plain);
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

fn refused_shells() -> Vec<String> {
    ["nologin", "false", "/dev/null"].map(str::to_owned).into()
}

fn yes() -> bool {
    true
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
