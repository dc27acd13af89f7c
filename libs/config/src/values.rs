use std::{
    fmt,
    net::Ipv6Addr,
    ops::Deref,
    path::{Path, PathBuf},
    str::FromStr,
};

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

use super::load::resolve;
use crate::files;

/// A path, which if relative starts from the config file's folder.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "PathBuf")]
pub struct ConfigPath(PathBuf);

impl From<PathBuf> for ConfigPath {
    fn from(path: PathBuf) -> Self {
        Self(resolve(path))
    }
}

impl Deref for ConfigPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

/// A secret, written in place or as `{ file = "path" }`.
///
/// The file is read when the value is first needed, by [`Secret::read`], so a process needs no
/// access to the secrets of components that it does not run.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected text, or { file = \"path\" }")]
pub enum Secret {
    Text(SecretString),
    File { file: ConfigPath },
}

impl Secret {
    pub fn read(&self) -> anyhow::Result<SecretString> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File { file } => {
                let text = SecretString::from(files::read_text(file)?);
                Ok(text.expose_secret().trim_end_matches(['\r', '\n']).into())
            }
        }
    }
}

/// A DNS name or an IP address, with a port unless `DEFAULT_PORT` is not 0.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPort<const DEFAULT_PORT: u16 = 0> {
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
}

impl<const DEFAULT_PORT: u16> HostPort<DEFAULT_PORT> {
    /// Without the port, if that is the default.
    pub fn short(&self) -> String {
        if self.port == DEFAULT_PORT { self.host.clone() } else { self.to_string() }
    }
}

impl<const DEFAULT_PORT: u16> FromStr for HostPort<DEFAULT_PORT> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().unwrap_or(0))
            }
            _ => (text, DEFAULT_PORT),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        if port == 0 || rustls::pki_types::ServerName::try_from(host).is_err() {
            return Err("expected HOST:PORT, such as server.example.org:7512".to_owned());
        }
        Ok(Self { host: host.to_owned(), port })
    }
}

impl<const DEFAULT_PORT: u16> TryFrom<String> for HostPort<DEFAULT_PORT> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl<const DEFAULT_PORT: u16> fmt::Display for HostPort<DEFAULT_PORT> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// The https URL under which the world reaches a set of pages.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl(Url);

impl PublicUrl {
    /// Returns the path with no final slash, so it is empty at the root.
    pub fn path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    /// The URL of `route`, which begins with a slash.
    pub fn join(&self, route: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{route}", self.path()));
        url
    }

    /// This URL with `name` as its last segment.
    pub fn sibling(&self, name: &str) -> String {
        format!("{}{}/{name}", self.origin(), self.path().rsplit_once('/').unwrap_or_default().0)
    }

    /// An IPv6 address has no brackets here.
    pub fn host(&self) -> String {
        self.0.host_str().unwrap_or_default().replace(['[', ']'], "")
    }

    pub fn port(&self) -> u16 {
        self.0.port().unwrap_or(443)
    }

    pub fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }
}

impl FromStr for PublicUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let plain = |url: &Url| {
            url.query().is_none() && url.fragment().is_none() && !url.authority().contains('@')
        };
        let url = Url::parse(text).ok().filter(|url| url.scheme() == "https" && plain(url));
        url.map(Self)
            .ok_or("expected an https URL with no query, such as https://portal.example.org/oauth")
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin(), self.path())
    }
}

/// Gives it without the stray spaces that pasting leaves, and in parentheses.
pub fn ldap_filter(typed: &str) -> String {
    let filter = gatepass_model::text::trim(typed);
    if filter.starts_with('(') { filter.to_owned() } else { format!("({filter})") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_may_leave_out_a_default_port() {
        let read = |text: &str| text.parse::<HostPort<7512>>().map(|server| server.to_string());
        assert_eq!(read("ca.example.org").unwrap(), "ca.example.org:7512");
        assert_eq!(read("::1").unwrap(), "[::1]:7512");
        assert_eq!(read(" [::1]:9").unwrap(), "[::1]:9");
        assert!(read("ca:seven").is_err() && read("https://ca:1").is_err());
        assert!("registry".parse::<HostPort>().is_err());
    }
}
