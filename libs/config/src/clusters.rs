//! `[clusters.ID]`, and `[ssh]`, which is short for `[clusters.default.ssh]`.

use std::{collections::BTreeMap, num::NonZeroU16, ops::Deref};

use anyhow::{Context, Result, ensure};
use gatepass_model::{
    ClusterAccess, ClusterId, CredentialKind, Lifetime, LifetimeLimits, Terms, gateway::checks,
    node, text,
};
use serde::Deserialize;

use super::{ConfigPath, HostPort, Lifetimes, SigningKeys};

/// A Slurm token cannot be revoked, so no site may make one last longer.
const SLURM_MAX_MINUTES: u16 = 60;

#[derive(Clone, Debug, Default)]
pub struct Clusters(BTreeMap<ClusterId, Cluster>);

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cluster {
    /// The name that people see. Only the cluster `default` may have none.
    pub name: Option<String>,
    /// Where users log in.
    pub hosts: Vec<HostPort<22>>,
    /// The file of those hosts' keys.
    pub known_hosts: Option<ConfigPath>,
    /// The cluster, or the `HOST[:PORT]`, through which its hosts are reached.
    pub jump: Option<String>,
    /// Where `gatepass-node` is on its nodes. Its certificates then start every command through that.
    pub node: Option<String>,
    /// Gateways get only confined logins here. People's own computers are not held to it.
    pub require_confinement: bool,
    /// A grant gets nothing for it unless its user signed in with two factors.
    pub require_two_factors: bool,
    /// The DN of a group in the directory.
    pub require_group: Option<String>,
    /// Accounts that get no credential for it, beside `root`.
    pub refuse: Vec<String>,
    pub ssh: Option<Ssh>,
    pub slurm: Option<Slurm>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ssh {
    pub ca_key: SigningKeys,
    #[serde(default = "number::<12>")]
    default_hours: NonZeroU16,
    #[serde(default = "number::<24>")]
    max_hours: NonZeroU16,
    #[serde(default)]
    refuse: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slurm {
    pub signing_keys: SigningKeys,
    /// The URL of slurmrestd, which is only passed on to gateways.
    pub url: Option<String>,
    #[serde(default = "number::<10>")]
    default_minutes: NonZeroU16,
    #[serde(default = "number::<SLURM_MAX_MINUTES>")]
    max_minutes: NonZeroU16,
}

impl Clusters {
    pub fn new(mut sections: BTreeMap<String, Cluster>, ssh: Option<Ssh>) -> Result<Self> {
        if let Some(ssh) = ssh {
            let default = sections.entry(ClusterId::default().into()).or_default();
            ensure!(
                default.ssh.replace(ssh).is_none(),
                "give `[ssh]` or `clusters.default.ssh`, not both"
            );
        }
        // An account that the site has refused SSH must not get in by a newer cluster.
        let default_ssh =
            sections.get(&*ClusterId::default()).and_then(|cluster| cluster.ssh.as_ref());
        let refused_everywhere = default_ssh.map_or_else(Vec::new, |ssh| ssh.refuse.clone());
        let checked = sections.into_iter().map(|(key, mut cluster)| {
            let id = key.parse().ok().filter(|id: &ClusterId| **id == key).with_context(|| {
                format!("the cluster `{key}` needs an id of up to 32 lower-case letters, digits, - and _")
            })?;
            cluster.refuse.extend_from_slice(&refused_everywhere);
            cluster.check(&id).with_context(|| format!("`[clusters.{id}]`"))?;
            Ok((id, cluster))
        });
        let clusters = Self(checked.collect::<Result<_>>()?);
        for id in clusters.keys() {
            clusters.check_jumps(id).with_context(|| format!("`[clusters.{id}]`"))?;
        }
        Ok(clusters)
    }

    /// The cluster that this one's `jump` names, by its id or by one of its hosts.
    pub fn jump_cluster(&self, cluster: &Cluster) -> Option<(&ClusterId, &Cluster)> {
        let jump = cluster.jump.as_deref()?;
        let is_jump = |host: &HostPort<22>| {
            host.short().eq_ignore_ascii_case(jump) || host.to_string().eq_ignore_ascii_case(jump)
        };
        let by_id = self.iter().find(|(id, _)| ***id == *jump);
        by_id.or_else(|| {
            self.iter().find(|(_, other)| other.ssh.is_some() && other.hosts.iter().any(is_jump))
        })
    }

    /// Every interface of every cluster.
    pub fn accesses(&self) -> impl Iterator<Item = ClusterAccess> {
        self.iter().flat_map(|(id, cluster)| {
            cluster.kinds().map(|kind| ClusterAccess { cluster: id.clone(), kind })
        })
    }

    /// What to call a cluster, which may since have left the config.
    pub fn name_of<'a>(&'a self, id: &'a ClusterId) -> Option<&'a str> {
        self.get(id).and_then(|cluster| cluster.name.as_deref()).or(id.unless_default())
    }

    pub fn keys_of(&self, ClusterAccess { cluster, kind }: &ClusterAccess) -> Option<&SigningKeys> {
        let cluster = self.get(cluster)?;
        Some(match kind {
            CredentialKind::X509 | CredentialKind::Jwt => return None,
            CredentialKind::Ssh => &cluster.ssh.as_ref()?.ca_key,
            CredentialKind::Slurm => &cluster.slurm.as_ref()?.signing_keys,
        })
    }

    pub fn group_of(&self, id: &ClusterId) -> Option<&str> {
        self.get(id)?.require_group.as_deref()
    }

    pub fn has_node(&self, id: &ClusterId) -> bool {
        self.get(id).is_some_and(|cluster| cluster.node.is_some())
    }

    pub fn requires_two_factors(&self, id: &ClusterId) -> bool {
        self.get(id).is_some_and(|cluster| cluster.require_two_factors)
    }

    /// Says why a client with these terms cannot have this, if confinement is the reason.
    pub fn check_confinement(
        &self,
        access: &ClusterAccess,
        terms: &Terms,
        is_gateway: bool,
    ) -> Result<(), String> {
        let id = &access.cluster;
        let is_confined = terms.ssh(id).is_some_and(|ssh| ssh.confinement.is_confined());
        let is_required = is_gateway && self.get(id).is_some_and(|it| it.require_confinement);
        if is_confined && !self.has_node(id) {
            Err(format!(
                "The cluster {id} cannot confine a login, so a confined grant gets nothing for it."
            ))
        } else if is_required && !(is_confined && access.kind == CredentialKind::Ssh) {
            Err(format!("The cluster {id} gives gateways only SSH with the access files or jobs."))
        } else {
            Ok(())
        }
    }

    fn check_jumps(&self, id: &ClusterId) -> Result<()> {
        let (mut route, mut last) = (vec![&**id], &self[id]);
        while let Some((id, next)) = self.jump_cluster(last) {
            let is_loop = route.contains(&&**id);
            route.push(id);
            ensure!(!is_loop, "`jump` goes round in a circle: {}", route.join(" to "));
            ensure!(
                next.ssh.is_some() && !next.hosts.is_empty(),
                "`jump` leads through {id}, which needs `ssh` and `hosts` for that"
            );
            last = next;
        }
        Ok(())
    }
}

impl Deref for Clusters {
    type Target = BTreeMap<ClusterId, Cluster>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Cluster {
    /// Returns `None` if the cluster takes no credential of this kind.
    pub fn lifetimes(&self, kind: CredentialKind) -> Option<LifetimeLimits> {
        match kind {
            CredentialKind::X509 | CredentialKind::Jwt => None,
            CredentialKind::Ssh => {
                self.ssh.as_ref().map(|&Ssh { default_hours, max_hours, .. }| {
                    Lifetimes { default_hours, max_hours }.into()
                })
            }
            CredentialKind::Slurm => self.slurm.as_ref().map(|slurm| LifetimeLimits {
                default: Lifetime::from_minutes(slurm.default_minutes),
                max: Lifetime::from_minutes(slurm.max_minutes),
            }),
        }
    }

    pub fn kinds(&self) -> impl Iterator<Item = CredentialKind> {
        CredentialKind::ALL.iter().copied().filter(|&kind| self.lifetimes(kind).is_some())
    }

    fn check(&mut self, id: &ClusterId) -> Result<()> {
        ensure!(self.kinds().next().is_some(), "it needs `ssh` or `slurm`");
        let name = text::line("name", "`name`", self.name.as_deref().unwrap_or(""), 100)?;
        self.name = text::non_empty(name).or_else(|| id.unless_default().map(str::to_owned));
        if let Some(group) = &mut self.require_group {
            *group = text::trim(group).to_owned();
            ensure!(
                group.contains('='),
                "`require_group` must be a DN, such as cn={id},ou=groups,dc=example,dc=org"
            );
        }
        if let Some(jump) = &mut self.jump {
            *jump = text::trim(jump).to_ascii_lowercase();
            let is_host = jump.parse::<HostPort<22>>().is_ok() && !jump.starts_with('_');
            ensure!(
                is_host || jump.parse::<ClusterId>().is_ok(),
                "`jump` must be a cluster's id, or one HOST[:PORT] with no user name"
            );
            ensure!(self.ssh.is_some(), "`jump` needs `ssh`");
        }
        if let Some(program) = &mut self.node {
            *program = text::trim(program).to_owned();
            ensure!(
                node::is_plain_path(program),
                "`node` must be the program's whole path, such as /usr/bin/gatepass-node, with no spaces or arguments"
            );
            ensure!(self.ssh.is_some(), "`node` needs `ssh`");
        }
        ensure!(
            self.node.is_some() || !self.require_confinement,
            "`require_confinement` needs `node`"
        );
        self.refuse.extend(self.ssh.iter().flat_map(|ssh| ssh.refuse.clone()));
        if let Some(Slurm { url, default_minutes, max_minutes, .. }) = &mut self.slurm {
            ensure!(
                default_minutes.max(max_minutes).get() <= SLURM_MAX_MINUTES,
                "a Slurm token can last at most {SLURM_MAX_MINUTES} minutes"
            );
            if let Some(url) = url {
                let (typed, _) = checks::web_url("url", "`slurm.url`", url)?;
                typed.trim_end_matches('/').clone_into(url);
            }
        }
        Ok(())
    }
}

pub(crate) fn number<const N: u16>() -> NonZeroU16 {
    const { NonZeroU16::new(N).unwrap() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(clusters: &str, ssh: Option<&str>) -> Result<Clusters, String> {
        Clusters::new(
            toml::from_str(clusters).unwrap(),
            ssh.map(|ssh| toml::from_str(ssh).unwrap()),
        )
        .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn the_ssh_section_is_the_default_cluster_and_its_refusals_hold_everywhere() {
        let ssh = Some("ca_key = 'k'\nrefuse = ['backup']");
        let clusters = read("default.name = 'Old'\na.slurm.signing_keys = 's'", ssh).unwrap();
        let offered: Vec<_> = clusters.accesses().map(|access| access.to_string()).collect();
        assert_eq!(offered, ["slurm:a", "ssh"]);
        assert!(clusters.values().all(|cluster| cluster.refuse.contains(&"backup".to_owned())));
        assert_eq!(clusters.name_of(&ClusterId::default()), Some("Old"));
    }

    #[test]
    fn a_mistake_is_named() {
        for (clusters, words) in [
            ("default.ssh.ca_key = 'k'", "not both"),
            ("Alpine.ssh.ca_key = 'k'", "lower-case"),
            ("a.name = 'A'", "`[clusters.a]`: it needs `ssh` or `slurm`"),
            ("a.slurm = { signing_keys = 's', max_minutes = 61 }", "at most 60 minutes"),
            ("a.slurm = { signing_keys = 's', url = 'slurm.example' }", "https://"),
            ("a = { ssh.ca_key = 'k', jump = 'me@b' }", "one HOST[:PORT]"),
            ("a = { ssh.ca_key = 'k', jump = 'b,c' }", "one HOST[:PORT]"),
            ("a = { slurm.signing_keys = 's', jump = 'b' }", "`jump` needs `ssh`"),
            ("a = { ssh.ca_key = 'k', jump = 'default' }", "needs `ssh` and `hosts`"),
            ("a = { ssh.ca_key = 'k', jump = 'A' }", "circle: a to a"),
            (
                "a = { ssh.ca_key = 'k', hosts = ['a.example'], jump = 'b' }\n\
                 b = { ssh.ca_key = 'k', hosts = ['b.example'], jump = 'a.example:22' }",
                "circle: a to b to a",
            ),
            ("a = { ssh.ca_key = 'k', node = 'gatepass-node' }", "whole path"),
            ("a = { ssh.ca_key = 'k', node = '/bin/gatepass-node run' }", "whole path"),
            ("a = { slurm.signing_keys = 's', node = '/bin/n' }", "`node` needs `ssh`"),
            ("a = { ssh.ca_key = 'k', require_group = 'a' }", "must be a DN"),
        ] {
            let error = read(clusters, Some("ca_key = 'k'")).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
