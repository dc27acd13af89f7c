//! The proxy that the environment names.
//!
//! reqwest reads the same variables, but it goes round a proxy that it does not understand, and lets
//! an empty variable hide the next.

use std::env;

use anyhow::{Context, Result};
use reqwest::NoProxy;
use url::Url;

const VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

pub struct Proxy {
    /// Errors name this and never its value, which may hold a password.
    pub variable: &'static str,
    pub rule: reqwest::Proxy,
}

impl Proxy {
    pub fn from_env() -> Result<Option<Self>> {
        let exempt =
            first_set(&["NO_PROXY", "no_proxy"]).map(|(_, hosts)| hosts).unwrap_or_default();
        let Some((variable, value)) = first_set(&VARIABLES).filter(|_| exempt != "*") else {
            return Ok(None);
        };
        let rule =
            parse(&value).and_then(|url| reqwest::Proxy::all(url).ok()).with_context(|| {
                format!(
                    "{variable} must be a proxy's URL, with one of these schemes: {}",
                    SCHEMES.join(", ")
                )
            })?;
        Ok(Some(Self { variable, rule: rule.no_proxy(NoProxy::from_string(&exempt)) }))
    }
}

fn first_set(names: &[&'static str]) -> Option<(&'static str, String)> {
    let read = |name| Some((name, env::var_os(name)?.to_string_lossy().trim().to_owned()));
    names.iter().copied().filter_map(read).find(|(_, value)| !value.is_empty())
}

fn parse(value: &str) -> Option<Url> {
    let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
    // Desktops write a SOCKS proxy with no version.
    let scheme = if scheme.eq_ignore_ascii_case("socks") { "socks5h" } else { scheme };
    let url = Url::parse(&format!("{scheme}://{rest}")).ok()?;
    (SCHEMES.contains(&url.scheme()) && url.has_host()).then_some(url)
}
