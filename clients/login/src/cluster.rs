//! What the site says of its clusters. It ends up in an ssh config, so each part must prove to be
//! one plain word of its kind.

use std::net::Ipv6Addr;

use anyhow::{Context, Result, ensure};
use gatepass_model::{ClusterAccess, ClusterId, Interface, text};
use serde::Deserialize;
use ssh_key::PublicKey;

use crate::state::Certificate;

#[derive(Deserialize)]
pub struct Listed {
    id: String,
    name: String,
    #[serde(default)]
    hosts: Vec<String>,
    #[serde(default)]
    known_hosts: Vec<String>,
    scopes: Option<Vec<String>>,
}

pub struct Cluster {
    pub id: ClusterId,
    pub name: String,
    /// The first that the site lists, with its port.
    pub host: Option<(String, u16)>,
    pub known_hosts: Vec<String>,
}

/// Those that take SSH.
pub fn checked(listed: Vec<Listed>) -> Result<Vec<Cluster>> {
    let is_ssh = |name: &String| {
        name.parse().is_ok_and(|access: ClusterAccess| access.interface == Interface::Ssh)
    };
    let with_ssh = listed
        .into_iter()
        .filter(|cluster| cluster.scopes.as_ref().is_none_or(|names| names.iter().any(is_ssh)));
    let check = |listed: Listed| {
        Ok(Cluster {
            id: listed.id.parse()?,
            name: text::excerpt(&listed.name),
            host: listed
                .hosts
                .first()
                .map(|text| host(text).context("a host is not a name or an address"))
                .transpose()?,
            known_hosts: listed
                .known_hosts
                .iter()
                .map(|line| host_key(line).context("a host key is malformed"))
                .collect::<Result<_>>()?,
        })
    };
    with_ssh
        .map(check)
        .collect::<Result<_>>()
        .context("the site's list of clusters is not safe to use")
}

fn host(text: &str) -> Option<(String, u16)> {
    let is_v6 = |name: &str| name.parse::<Ipv6Addr>().is_ok();
    let (name, port) = match text.rsplit_once(':') {
        Some((name, port)) if !is_v6(text) => (name.trim_matches(['[', ']']), port.parse().ok()?),
        _ => (text, 22),
    };
    let is_name = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (is_name || is_v6(name)).then(|| (name.to_owned(), port))
}

fn host_key(line: &str) -> Option<String> {
    let words: Vec<_> = line.split(' ').collect();
    let ([_, kind, key] | ["@cert-authority" | "@revoked", _, kind, key]) = words[..] else {
        return None;
    };
    let is_plain = words.iter().all(|word| word.bytes().all(|byte| byte.is_ascii_graphic()));
    (is_plain && PublicKey::from_openssh(&format!("{kind} {key}")).is_ok()).then(|| line.to_owned())
}

/// `ahead` is the seconds by which this computer's clock is ahead of the site's.
pub fn certificate(line: &str, public_key: &str, ahead: i64, now: i64) -> Result<Certificate> {
    let parsed = ssh_key::Certificate::from_openssh(line.trim())
        .context("the site's answer holds no SSH certificate")?;
    ensure!(
        parsed.public_key() == PublicKey::from_openssh(public_key)?.key_data(),
        "the site's certificate is for another key"
    );
    let username = match parsed.valid_principals() {
        [name] if text::is_account_name(name) && !name.starts_with('-') => name.clone(),
        _ => anyhow::bail!("the site's certificate names a user that is not safe to use"),
    };
    Ok(Certificate {
        line: line.split_whitespace().take(2).collect::<Vec<_>>().join(" "),
        username,
        fetched_at: now,
        expires_at: i64::try_from(parsed.valid_before())?.saturating_add(ahead),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str =
        "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

    #[test]
    fn a_host_is_one_name_or_address_and_a_port() {
        for (text, name, port) in [
            ("a.example", "a.example", 22),
            ("a:2222", "a", 2222),
            ("::1", "::1", 22),
            ("[::1]:9", "::1", 9),
        ] {
            assert_eq!(host(text), Some((name.to_owned(), port)));
        }
        for bad in [
            "",
            "-oProxyCommand=x",
            "a\nProxyCommand x",
            "a b",
            "`x`",
            "$(x)",
            "%d",
            "a\"",
            "a:x",
            "*",
        ] {
            assert_eq!(host(bad), None, "{bad}");
        }
    }

    #[test]
    fn a_host_key_is_one_line() {
        assert!(
            host_key(&format!("a {KEY}")).is_some()
                && host_key(&format!("@cert-authority *.a {KEY}")).is_some()
        );
        for bad in [
            format!("a\nb {KEY}"),
            format!("a b {KEY}"),
            "a ssh-ed25519 AAAA".to_owned(),
            KEY.to_owned(),
        ] {
            assert_eq!(host_key(&bad), None, "{bad}");
        }
    }
}
