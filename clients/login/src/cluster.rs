//! What the site says of its clusters. It ends up in an ssh config, so each part must prove to be
//! one plain word of its kind.

use std::net::Ipv6Addr;

use anyhow::{Context, Result, ensure};
use gatepass_model::{ClusterAccess, ClusterId, CredentialKind, oauth2::TokenSecret, text};
use gatepass_ssh::{
    cluster_list::{Listing, Statement, known_hosts_digest},
    known_hosts::{self, Line},
};
use serde::{Deserialize, Serialize};
use ssh_key::PublicKey;

use crate::state::Certificate;

#[derive(Deserialize)]
pub struct Listed {
    id: String,
    name: String,
    #[serde(default)]
    hosts: Vec<String>,
    jump: Option<String>,
    #[serde(default)]
    known_hosts: Vec<String>,
    scopes: Option<Vec<String>>,
}

pub struct Cluster {
    pub id: ClusterId,
    pub name: String,
    pub route: Route,
    pub known_hosts: Vec<String>,
}

/// How ssh gets to a cluster.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// The cluster's id leads to the first.
    pub hosts: Vec<Host>,
    pub jump: Option<Jump>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Jump {
    pub host: Host,
    /// The cluster whose host it is.
    pub cluster: Option<ClusterId>,
    /// Whether its key is among those of the cluster behind it.
    pub has_key: bool,
}

impl Listed {
    fn takes_ssh(&self) -> bool {
        let is_ssh = |name: &String| {
            name.parse().is_ok_and(|access: ClusterAccess| access.kind == CredentialKind::Ssh)
        };
        self.scopes.as_ref().is_none_or(|names| names.iter().any(is_ssh))
    }
}

/// Whether the issuer has signed this list, in answer to this refresh token.
pub fn is_signed(
    listed: &[Listed],
    (refresh_token, nonce): (&str, &str),
    key: &str,
    signature: &str,
) -> bool {
    let mut statement = Statement::new(&TokenSecret::parse(refresh_token), nonce);
    for cluster @ Listed { id, hosts, jump, known_hosts, .. } in listed {
        let (jump, known_hosts) = (jump.as_deref().unwrap_or(""), &known_hosts_digest(known_hosts));
        statement.add(&Listing { id, takes_ssh: cluster.takes_ssh(), hosts, jump, known_hosts });
    }
    statement.is_signed_by(key, signature)
}

/// Returns the clusters that take SSH.
pub fn checked(listed: Vec<Listed>) -> Result<Vec<Cluster>> {
    let with_ssh: Vec<_> = listed.into_iter().filter(Listed::takes_ssh).collect();
    check_all(&with_ssh).context("the site's list of clusters is not safe to use")
}

/// The clusters through which ssh goes to this one, from the nearest to it outwards.
pub fn jumps<'a>(cluster: &'a Cluster, all: &'a [Cluster]) -> impl Iterator<Item = &'a Cluster> {
    let next = |cluster: &&Cluster| {
        let id = cluster.route.jump.as_ref()?.cluster.as_ref()?;
        all.iter().find(|other| other.id == *id)
    };
    std::iter::successors(Some(cluster), next).skip(1)
}

fn check_all(listed: &[Listed]) -> Result<Vec<Cluster>> {
    let mut clusters = listed.iter().map(check).collect::<Result<Vec<_>>>()?;
    for (at, listed) in listed.iter().enumerate() {
        let found = listed.jump.as_deref().map(|text| jump(text, &clusters[at], &clusters));
        clusters[at].route.jump = found.transpose()?;
    }
    // ssh would start copies of itself without end.
    ensure!(
        clusters.iter().all(|cluster| jumps(cluster, &clusters).nth(clusters.len()).is_none()),
        "its jumps go round in a circle"
    );
    Ok(clusters)
}

fn check(listed: &Listed) -> Result<Cluster> {
    let hosts: Option<_> = listed.hosts.iter().map(|text| host(text)).collect();
    let known_hosts: Option<_> = listed.known_hosts.iter().map(|line| host_key(line)).collect();
    Ok(Cluster {
        id: listed.id.parse()?,
        name: text::excerpt(&listed.name),
        route: Route { hosts: hosts.context("a host is not a name or an address")?, jump: None },
        known_hosts: known_hosts.context("a host key is malformed")?,
    })
}

fn jump(text: &str, behind: &Cluster, all: &[Cluster]) -> Result<Jump> {
    let named = all.iter().find(|cluster| *cluster.id == *text);
    let host = named.map_or_else(|| host(text), |cluster| cluster.route.hosts.first().cloned());
    let host = host.context("a jump is not a host, or a cluster that has one")?;
    let cluster = named.or_else(|| all.iter().find(|cluster| cluster.route.hosts.contains(&host)));
    let lines: Vec<_> = behind.known_hosts.iter().filter_map(|line| Line::parse(line)).collect();
    Ok(Jump {
        cluster: cluster.map(|cluster| cluster.id.clone()),
        has_key: known_hosts::covers(&lines, &host.name, host.port),
        host,
    })
}

/// Reads `HOST`, `HOST:PORT` or `[HOST]:PORT`.
pub fn host(text: &str) -> Option<Host> {
    let is_v6 = |name: &str| name.parse::<Ipv6Addr>().is_ok();
    let (name, port) = match text.rsplit_once(':') {
        Some((name, port)) if !is_v6(text) => (name.trim_matches(['[', ']']), port.parse().ok()?),
        _ => (text, 22),
    };
    let is_name = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (is_name || is_v6(name)).then(|| Host { name: name.to_ascii_lowercase(), port })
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
            assert_eq!(host(text), Some(Host { name: name.to_owned(), port }));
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
