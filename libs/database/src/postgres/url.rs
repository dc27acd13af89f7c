//! A `postgres://` URL. It may list several hosts, which neither `url` nor sqlx can read.

use std::{env, fmt, net::IpAddr, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use url::Url;

use super::{parameters::KNOWN, tls::Tls};
use crate::{TIMEOUT, parameters};

const FORM: &str = "a PostgreSQL URL is postgres://USER:PASSWORD@HOST:PORT/NAME, with any of @:/?#& in the password percent-encoded";

pub struct PostgresUrl {
    hosts: Vec<Host>,
    /// By libpq's names, with those from the start of the URL first. The last of a name counts.
    settings: Vec<(String, SecretString)>,
    tls: Tls,
}

/// sqlx fills in a missing part from the environment, or else with its default.
struct Host {
    name: Option<String>,
    address: Option<IpAddr>,
    port: Option<u16>,
}

impl PostgresUrl {
    /// No error quotes the password.
    pub fn parse(url: &str) -> Result<Self> {
        let (_, rest) = url.split_once("://").context(FORM)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        ensure!(!url.contains('#') && !database.contains('@'), FORM);
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let (names, ports) = (names.join(","), ports.join(","));

        let mut settings = Vec::new();
        let given = [user, password, &names, &ports, database];
        for (name, part) in ["user", "password", "host", "port", "dbname"].into_iter().zip(given) {
            if !part.is_empty() {
                let value = percent_decode_str(part).decode_utf8().ok().context(FORM)?;
                settings.push((name.to_owned(), SecretString::from(&*value)));
            }
        }
        for (name, value) in parameters::parse(query, KNOWN)? {
            let (name, value) = match (&*name, &*value) {
                ("ssl", _) | ("requiressl", "1") if last(&settings, "sslmode").is_none() => {
                    ("sslmode", "require")
                }
                ("ssl-mode", mode) => ("sslmode", mode),
                ("ssl-root-cert" | "ssl-ca", root) => ("sslrootcert", root),
                other => other,
            };
            settings.push((name.to_owned(), value.into()));
        }

        let or_env = |name, variable| {
            let inherited = || env::var(variable).ok().filter(|value| !value.is_empty());
            last(&settings, name).map(str::to_owned).or_else(inherited)
        };
        let (mode, root) = (or_env("sslmode", "PGSSLMODE"), or_env("sslrootcert", "PGSSLROOTCERT"));
        let tls = Tls::new(mode.as_deref(), root.as_deref())?;
        Ok(Self { hosts: Host::list(&settings)?, settings, tls })
    }

    /// How to connect to each host, in the URL's order. This reads the files of roots and passwords.
    pub fn hosts(&self) -> Result<Vec<PgConnectOptions>> {
        self.hosts.iter().map(|host| self.options(host)).collect()
    }

    /// Going through a URL is the only way to have sqlx look for this host in `~/.pgpass`.
    fn options(&self, host: &Host) -> Result<PgConnectOptions> {
        const FOR_SQLX: [&str; 9] = [
            "user",
            "password",
            "dbname",
            "application_name",
            "sslcert",
            "ssl-cert",
            "sslkey",
            "ssl-key",
            "statement-cache-capacity",
        ];
        let settings = self.settings.iter().map(|(name, value)| (&**name, value.expose_secret()));
        let mut url = Url::parse("postgres://")?;
        url.query_pairs_mut()
            .extend_pairs(
                settings.filter(|(name, _)| FOR_SQLX.contains(name) || name.starts_with("options")),
            )
            .extend_pairs(host.name.iter().map(|name| ("host", name)))
            .extend_pairs(host.address.map(|address| ("hostaddr", address.to_string())))
            .extend_pairs(host.port.map(|port| ("port", port.to_string())));
        let options = PgConnectOptions::from_url(&url).map_err(|_| anyhow!(FORM))?;
        // No float is ever read, and `PgBouncer` refuses a client that asks for their digits.
        self.tls.apply(options.extra_float_digits(None).disable_statement_logging())
    }

    /// How long each host has to answer.
    pub(super) fn connect_timeout(&self) -> Duration {
        let seconds = self.number("connect_timeout").filter(|&seconds| seconds > 0);
        seconds.map_or(TIMEOUT, Duration::from_secs)
    }

    pub(super) fn forbids_prepared_statements(&self) -> bool {
        self.number("statement-cache-capacity") == Some(0)
    }

    fn number(&self, name: &str) -> Option<u64> {
        last(&self.settings, name)?.parse().ok()
    }
}

impl Host {
    /// As in libpq, the lists go together by position, and a single port serves every host.
    fn list(settings: &[(String, SecretString)]) -> Result<Vec<Self>> {
        let list = |name| -> Vec<_> {
            let items = last(settings, name).into_iter().flat_map(|list| list.split(','));
            items.map(|item| Some(item.trim()).filter(|item| !item.is_empty())).collect()
        };
        let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = names.len().max(addresses.len()).max(1);
        ensure!(
            [names.len(), addresses.len()].iter().all(|length| [0, count].contains(length))
                && [0, 1, count].contains(&ports.len()),
            "the URL's lists `host`, `hostaddr` and `port` differ in length"
        );
        let host = |index: usize| {
            let name = names.get(index).copied().flatten();
            let address = addresses.get(index).copied().flatten().map(str::parse).transpose();
            let port = ports.get(index).or(ports.first()).copied().flatten();
            Ok(Self {
                name: name.map(str::to_owned),
                address: address.ok().context("`hostaddr` takes IP addresses")?,
                port: port.map(str::parse).transpose().ok().context(FORM)?,
            })
        };
        (0..count).map(host).collect()
    }
}

/// Names the database and its hosts, without the password.
impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let setting = |name| last(&self.settings, name);
        let hosts = setting("host").or(setting("hostaddr")).unwrap_or("this host");
        write!(f, "{} on {hosts}", setting("dbname").unwrap_or("of this user"))
    }
}

fn last<'a>(settings: &'a [(String, SecretString)], name: &str) -> Option<&'a str> {
    settings.iter().rfind(|(each, _)| each == name).map(|(_, value)| value.expose_secret())
}

/// The colons of an IPv6 address are in brackets.
fn split_port(host: &str) -> (&str, &str) {
    host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((host, ""))
}
