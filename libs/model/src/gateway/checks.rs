//! The checks on what people type about a gateway. Each takes the field's name and its text, and
//! gives the value to store.

use std::{net::IpAddr, str::FromStr};

use ipnet::IpNet;
use url::Url;

use super::redirect::without_loopback_port;
use crate::{
    Invalid, Lifetime,
    confinement::{self, Folder},
    text, time,
};

const MAX_CHARS: usize = 2000;
const MAX_ITEMS: usize = 50;
const MAX_RENEWAL_DAYS: u32 = 366;

/// Gives the URL as it was typed, and parsed. `what` begins the error's sentence.
pub fn web_url(field: &str, what: &str, url: &str) -> Result<(String, Url), Invalid> {
    let typed = text::line(field, what, url, MAX_CHARS)?;
    let typed = typed.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(&typed);
    let has_scheme = typed
        .split_once("://")
        .is_some_and(|(scheme, _)| ["http", "https"].contains(&&*scheme.to_lowercase()));
    let url = Url::parse(typed).ok().filter(|_| has_scheme && !typed.contains(char::is_whitespace));
    let problem = match url {
        None => "must begin with https:// or http://, and have no spaces",
        // `https://bank.example@evil.example` would mislead whoever reads it.
        Some(url) if url.authority().contains('@') => "cannot hold a user name or password",
        Some(url) => return Ok((typed.to_owned(), url)),
    };
    Err(Invalid::new(field, format!("{what} {problem}.")))
}

pub(super) fn callback_origins(field: &str, lines: &str) -> Result<Vec<String>, Invalid> {
    list(field, lines, |origin| match web_url(field, "A callback origin", origin)?.1 {
        url if url.scheme() == "https" && url[url::Position::BeforePath..] == *"/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err(Invalid::new(
            field,
            "A callback origin is https://HOST or https://HOST:PORT, with no path.",
        )),
    })
}

/// They are kept as typed, since they are matched as text.
pub(super) fn redirect_uris(field: &str, lines: &str) -> Result<Vec<String>, Invalid> {
    list(field, lines, |uri| {
        let (typed, url) = web_url(field, "A redirect URI", uri)?;
        let is_private = url.scheme() == "https" || without_loopback_port(&typed).is_some();
        if !is_private || url.fragment().is_some() {
            let rule = "A redirect URI must be https, and have no # part. Only http://127.0.0.1 and http://[::1] may be plain http.";
            return Err(Invalid::new(field, rule));
        }
        Ok(typed)
    })
}

pub(super) fn ids<T: FromStr<Err = Invalid> + PartialEq>(
    field: &str,
    ids: &str,
) -> Result<Vec<T>, Invalid> {
    let lines = ids.replace(|c: char| c == ',' || c.is_whitespace(), "\n");
    list(field, &lines, |id| id.parse().map_err(|why: Invalid| Invalid::new(field, why.message)))
}

pub(super) fn folders(field: &str, lines: &str) -> Result<Vec<Folder>, Invalid> {
    short_list(field, lines, str::parse)
}

pub(super) fn accounts(field: &str, names: &str) -> Result<Vec<String>, Invalid> {
    short_list(
        field,
        &names.replace(|c: char| c == ',' || c.is_whitespace(), "\n"),
        confinement::account,
    )
}

fn short_list<T: PartialEq>(
    field: &str,
    lines: &str,
    read: fn(&str) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    let items =
        list(field, lines, |item| read(item).map_err(|why| Invalid::new(field, why.message)))?;
    if items.len() > confinement::MAX_ITEMS {
        return Err(Invalid::new(
            field,
            format!("At most {} are allowed.", confinement::MAX_ITEMS),
        ));
    }
    Ok(items)
}

fn list<T: PartialEq>(
    field: &str,
    lines: &str,
    check: impl Fn(&str) -> Result<T, Invalid>,
) -> Result<Vec<T>, Invalid> {
    let mut checked = Vec::new();
    for item in lines.lines().filter(|item| !text::trim(item).is_empty()) {
        let item = check(item)?;
        if !checked.contains(&item) {
            checked.push(item);
        }
        if checked.len() > MAX_ITEMS {
            return Err(Invalid::new(field, format!("At most {MAX_ITEMS} are allowed.")));
        }
    }
    Ok(checked)
}

pub(super) fn flag(field: &str, text: &str) -> Result<bool, Invalid> {
    text.parse().map_err(|_| Invalid::new(field, "Write true or false."))
}

pub(super) fn lifetime(field: &str, text: &str) -> Result<Option<Lifetime>, Invalid> {
    time::parse_duration(field, text).map(Lifetime::from_seconds)
}

pub(super) fn renewal_days(field: &str, days: &str) -> Result<u32, Invalid> {
    let problem = match text::non_empty(text::trim(days)).map_or(Ok(0), str::parse) {
        Ok(days @ ..=MAX_RENEWAL_DAYS) => return Ok(days),
        Ok(_) => format!("Renewal can be allowed for at most {MAX_RENEWAL_DAYS} days."),
        Err(_) => "Enter a whole number of days.".to_owned(),
    };
    Err(Invalid::new(field, problem))
}

/// Gives the form that sshd reads: networks with no host bits, and commas between them.
pub fn source_address(field: &str, networks: &str) -> Result<Option<String>, Invalid> {
    let network = |each: &str| {
        let problem = match each.parse().or_else(|_| each.parse::<IpAddr>().map(IpNet::from)) {
            Ok(network) if network == network.trunc() => return Ok(network.to_string()),
            Ok(network) => {
                format!(
                    "{each} has host bits set. Write {} or {}.",
                    network.trunc(),
                    network.addr()
                )
            }
            Err(_) => {
                "A source address is an IP address or a network such as 192.0.2.0/24.".to_owned()
            }
        };
        Err(Invalid::new(field, problem))
    };
    let networks = text::line(field, "The source address", networks, MAX_CHARS)?;
    let checked = networks.split([',', ' ']).filter(|each| !each.is_empty()).map(network);
    Ok(text::non_empty(checked.collect::<Result<Vec<_>, _>>()?.join(",")))
}

/// Other fields have their lines joined, but that would change what a command means.
pub fn force_command(field: &str, command: &str) -> Result<Option<String>, Invalid> {
    if text::trim(command).contains(char::is_control) {
        return Err(Invalid::new(field, "The forced command must be one line, with no tabs."));
    }
    text::line(field, "The forced command", command, MAX_CHARS).map(text::non_empty)
}
