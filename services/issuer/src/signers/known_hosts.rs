//! A cluster's host keys. They are published, so only what reads as a public key gets through.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use gatepass_config::{Clusters, HostPort, Reloading, files};
use gatepass_model::{ClusterId, text};
use gatepass_ssh::{
    cluster_list::known_hosts_digest,
    known_hosts::{self, Line, MAX_PUBLISHED},
};
use parking_lot::Mutex;
use ssh_key::PublicKey;

pub struct KnownHosts {
    /// Lines for a `known_hosts` file, with no comments.
    pub lines: Vec<String>,
    /// It changes whenever the lines do.
    pub digest: Vec<u8>,
    /// Those of the cluster's `hosts` that ssh would refuse for want of a key.
    pub uncovered: Vec<String>,
}

impl KnownHosts {
    pub fn read(path: &Path, hosts: &[HostPort<22>]) -> Result<Self> {
        let lines =
            parse(&files::read_text(path)?, hosts).with_context(|| path.display().to_string())?;
        let parsed: Vec<_> = lines.iter().filter_map(|line| Line::parse(line)).collect();
        let uncovered =
            hosts.iter().filter(|host| !known_hosts::covers(&parsed, &host.host, host.port));
        let uncovered = uncovered.map(HostPort::short).collect();
        Ok(Self { digest: known_hosts_digest(&lines), uncovered, lines })
    }

    /// Reads each cluster's file, and again when it changes. Together they stay within what clients take.
    pub(crate) fn watch(clusters: &Clusters) -> Result<BTreeMap<ClusterId, Reloading<Self>>> {
        let (mut watched, sizes) = (BTreeMap::new(), Arc::new(Sizes::default()));
        for (id, cluster) in clusters.iter() {
            let Some(path) = cluster.known_hosts.as_deref().map(Path::to_owned) else { continue };
            let (owner, hosts, sizes) = (id.clone(), cluster.hosts.clone(), Arc::clone(&sizes));
            let file = Reloading::new(vec![path.clone()], move || {
                let read = Self::read(&path, &hosts)?;
                sizes.admit(&owner, read.lines.iter().map(|line| line.len() + 1).sum())?;
                if !read.uncovered.is_empty() {
                    tracing::warn!(
                        cluster = &*owner,
                        hosts = read.uncovered.join(", "),
                        "known_hosts has no key for some hosts"
                    );
                }
                Ok(read)
            });
            watched.insert(id.clone(), file.with_context(|| format!("the cluster {id}"))?);
        }
        Ok(watched)
    }
}

/// The bytes that each cluster publishes.
#[derive(Default)]
struct Sizes(Mutex<BTreeMap<ClusterId, usize>>);

impl Sizes {
    fn admit(&self, id: &ClusterId, size: usize) -> Result<()> {
        let mut sizes = self.0.lock();
        let others: usize =
            sizes.iter().filter(|(other, _)| *other != id).map(|(_, size)| size).sum();
        ensure!(
            others + size <= MAX_PUBLISHED,
            "its `known_hosts` takes the clusters' host keys past their limit of {} MiB in all. List only the login hosts, or use one @cert-authority line",
            MAX_PUBLISHED >> 20
        );
        sizes.insert(id.clone(), size);
        Ok(())
    }
}

fn parse(content: &str, hosts: &[HostPort<22>]) -> Result<Vec<String>> {
    ensure!(
        !content.contains("PRIVATE KEY"),
        "it holds a private key, and must hold only the hosts' public keys"
    );
    let mut lines = Vec::new();
    for (line, number) in
        content.split(['\n']).flat_map(|line| line.trim_end().split('\r')).zip(1..)
    {
        let words: Vec<_> =
            line.split_whitespace().map(text::trim).filter(|word| !word.is_empty()).collect();
        if words.first().is_some_and(|first| !first.starts_with('#')) {
            lines.push(entry(&words, hosts).with_context(|| format!("line {number}"))?);
        }
    }
    ensure!(!lines.is_empty(), "it holds no host key");
    Ok(lines)
}

fn entry(words: &[&str], hosts: &[HostPort<22>]) -> Result<String> {
    let at = words.windows(2).position(|pair| PublicKey::from_openssh(&pair.join(" ")).is_ok());
    let at = at.context("expected HOSTS TYPE KEY, as `ssh-keyscan` prints")?;
    let (names, key) = (&words[..at], words[at..at + 2].join(" "));
    // A host's own `.pub` file names no host.
    if names.is_empty() {
        ensure!(!hosts.is_empty(), "it names no host, and neither does `hosts`");
        return Ok(format!("{} {key}", hosts.iter().map(pattern).collect::<Vec<_>>().join(",")));
    }
    let is_plain =
        |names: &str| !names.starts_with('@') && names.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        matches!(names, [names] | ["@cert-authority" | "@revoked", names] if is_plain(names)),
        "expected one list of hosts before the key, with commas and no spaces"
    );
    Ok(format!("{} {key}", names.join(" ")))
}

fn pattern(HostPort { host, port }: &HostPort<22>) -> String {
    known_hosts::name(host, *port)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str =
        "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

    fn lines(content: &str) -> Result<Vec<String>, String> {
        let hosts = ["a.example", "b.example:2222"].map(|host| host.parse().unwrap());
        parse(&content.replace("KEY!", KEY), &hosts).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn each_form_that_people_have_becomes_a_plain_line() {
        let read = lines(
            "# a.example:22 SSH-2.0\r\n\r\n a.example\tKEY! a note\r@cert-authority *.example KEY!\nKEY! root@a",
        );
        let names = ["a.example", "@cert-authority *.example", "a.example,[b.example]:2222"];
        assert_eq!(read.unwrap(), names.map(|names| format!("{names} {KEY}")));
    }

    #[test]
    fn anything_else_is_refused_and_not_quoted() {
        for (content, words) in [
            ("a KEY!\nhunter2", "line 2: expected HOSTS TYPE KEY"),
            ("a, b KEY!", "line 1: expected one list"),
            ("@cert-authority KEY!", "line 1: expected one list"),
            ("-----BEGIN OPENSSH PRIVATE KEY-----", "private key"),
            ("# nothing", "no host key"),
        ] {
            let error = lines(content).unwrap_err();
            assert!(error.contains(words) && !error.contains("hunter2"), "{error}");
        }
    }
}
