//! The checks on each thing that people say about a gateway. Each gives the value to store.

use std::net::IpAddr;

use gatepass_model::{Invalid, text};
use gatepass_pkix::RsaKey;
use gatepass_proto::registry::GatewayDetails;
use ipnet::IpNet;
use lettre::{Address, message::Mailbox};
use url::Url;

const MAX_NAME: usize = 200;
const MAX_URL: usize = 2000;
const MAX_URLS: usize = 50;

pub fn details(details: Option<GatewayDetails>) -> Result<GatewayDetails, Invalid> {
    let details = details.unwrap_or_default();
    Ok(GatewayDetails {
        name: name(&details.name)?,
        home_url: home_url(&details.home_url)?,
        error_url: error_url(&details.error_url)?,
        email: email(&details.email)?,
    })
}

pub fn name(name: &str) -> Result<String, Invalid> {
    let name = text::line("name", "The name", name, MAX_NAME)?;
    if fold(&name).is_empty() {
        return Err(Invalid::new("name", "Enter the gateway's name, as its users know it."));
    }
    Ok(name)
}

/// What is left of a name once case, spacing, punctuation and variant forms are ignored.
pub fn fold(name: &str) -> String {
    let plain = icu_normalizer::ComposingNormalizerBorrowed::new_nfkc().normalize(name);
    plain.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

pub fn home_url(url: &str) -> Result<String, Invalid> {
    Ok(web_url("home_url", "The home URL", url)?.0)
}

pub fn error_url(url: &str) -> Result<String, Invalid> {
    Ok(web_url("error_url", "The help URL", url)?.0)
}

/// The URL as it was typed, and parsed.
fn web_url(field: &str, what: &str, url: &str) -> Result<(String, Url), Invalid> {
    let typed = text::line(field, what, url, MAX_URL)?;
    let typed = typed.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(&typed);
    let has_scheme = typed
        .split_once("://")
        .is_some_and(|(scheme, _)| ["http", "https"].contains(&&*scheme.to_lowercase()));
    let url = Url::parse(typed).ok().filter(|_| has_scheme && !typed.contains(char::is_whitespace));
    match url {
        None => Err(Invalid::new(
            field,
            format!("{what} must begin with https:// or http://, and have no spaces."),
        )),
        // `https://bank.example@evil.example` would mislead whoever reads it.
        Some(url) if url.authority().contains('@') => {
            Err(Invalid::new(field, format!("{what} cannot hold a user name or password.")))
        }
        Some(url) => Ok((typed.to_owned(), url)),
    }
}

/// Also takes `Name <address>` and `mailto:address`, as they are copied from mail programs.
pub fn email(email: &str) -> Result<String, Invalid> {
    let typed = text::line("email", "The email address", email, 320)?;
    let bare = typed.strip_prefix("mailto:").unwrap_or(&typed);
    let address =
        bare.parse::<Address>().or_else(|_| bare.parse().map(|mailbox: Mailbox| mailbox.email));
    // Whatever is stored must be deliverable, or it would sit in the outbox.
    let address = address.ok().filter(|address| address.to_string().parse::<Mailbox>().is_ok());
    address
        .map(|address| address.to_string())
        .ok_or_else(|| Invalid::new("email", "Enter one email address, such as ops@example.org."))
}

pub fn public_key(pasted: &[u8]) -> Result<RsaKey, Invalid> {
    RsaKey::find(pasted).map_err(|error| Invalid::new("public_key", text::sentence(error)))
}

pub fn reason(reason: &str) -> Result<String, Invalid> {
    text::line("reason", "The reason", reason, 1000)
}

/// One to a line.
pub fn callback_origins(origins: &[String]) -> Result<String, Invalid> {
    const FIELD: &str = "callback_origins";
    list(FIELD, origins, |origin| match web_url(FIELD, "A callback origin", origin)?.1 {
        url if url.scheme() == "https" && url[url::Position::BeforePath..] == *"/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err(Invalid::new(
            FIELD,
            "A callback origin is https://HOST or https://HOST:PORT, with no path.",
        )),
    })
}

/// One to a line, as typed, since they are matched exactly (RFC 9700 §2.1).
pub fn redirect_uris(uris: &[String]) -> Result<String, Invalid> {
    const FIELD: &str = "redirect_uris";
    list(FIELD, uris, |uri| match web_url(FIELD, "A redirect URI", uri)? {
        (typed, url) if url.scheme() == "https" && url.fragment().is_none() => Ok(typed),
        _ => Err(Invalid::new(FIELD, "A redirect URI must be https, and have no # part.")),
    })
}

fn list(
    field: &str,
    items: &[String],
    check: impl Fn(&str) -> Result<String, Invalid>,
) -> Result<String, Invalid> {
    let mut checked = Vec::new();
    for item in items.iter().filter(|item| !text::trim(item).is_empty()) {
        let item = check(item)?;
        if !checked.contains(&item) {
            checked.push(item);
        }
        if checked.len() > MAX_URLS {
            return Err(Invalid::new(field, format!("At most {MAX_URLS} are allowed.")));
        }
    }
    Ok(checked.join("\n"))
}

pub fn renewal_days(days: u32) -> Result<i64, Invalid> {
    if days > 366 {
        return Err(Invalid::new("renewal_days", "Renewal can be allowed for at most 366 days."));
    }
    Ok(days.into())
}

/// In the form that sshd reads: networks with no host bits, and commas between.
pub fn source_address(networks: &str) -> Result<String, Invalid> {
    const FIELD: &str = "ssh_source_address";
    let networks = text::line(FIELD, "The source address", networks, MAX_URL)?;
    let checked = networks.split([',', ' ']).filter(|each| !each.is_empty()).map(|each| match each
        .parse()
        .or_else(|_| each.parse::<IpAddr>().map(IpNet::from))
    {
        Ok(network) if network == network.trunc() => Ok(network.to_string()),
        Ok(network) => Err(Invalid::new(
            FIELD,
            format!("{each} has host bits set. Write {} or {}.", network.trunc(), network.addr()),
        )),
        Err(_) => Err(Invalid::new(
            FIELD,
            "A source address is an IP address or a network such as 192.0.2.0/24.",
        )),
    });
    Ok(checked.collect::<Result<Vec<_>, _>>()?.join(","))
}

/// Joining lines, as for other fields, would change what a command means.
pub fn force_command(command: &str) -> Result<String, Invalid> {
    const FIELD: &str = "ssh_force_command";
    if text::trim(command).contains(char::is_control) {
        return Err(Invalid::new(FIELD, "The forced command must be one line, with no tabs."));
    }
    text::line(FIELD, "The forced command", command, MAX_URL)
}

/// Old keys look like `myproxy:oa4mp,2012:/client/5f3a`.
pub fn is_consumer_key(key: &str) -> bool {
    (1..=255).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic())
}
