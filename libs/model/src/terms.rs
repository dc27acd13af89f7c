//! The limits on a client's credentials. The sign-in page shows them, the seals keep them, and the
//! issuer applies them.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    Action, ClusterId, CredentialKind, Lifetime, Permission, Resource, ResourceId, Scope,
    confinement::Confinement,
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// A limit below the site's, for every credential.
    pub max_lifetime: Option<Lifetime>,
    /// For how many days after a sign-in the client may renew.
    pub renewal_days: u32,
    /// The client gets RFC 3820 limited proxies, and never a user's full X.509 certificate.
    pub proxy_limited: bool,
    /// Some of its logins are confined. So it gets nothing that a node could not confine: a Slurm
    /// token, an X.509 certificate, or a token with which a service logs in.
    pub confined: bool,
    /// The only clusters that the client may use.
    pub clusters: BTreeMap<ClusterId, ClusterTerms>,
    /// The only services that it may have tokens for.
    pub resources: BTreeSet<ResourceId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterTerms {
    /// It is `None` where two sets of terms have met, and no certificate could obey both.
    pub ssh: Option<SshTerms>,
    pub slurm: bool,
}

impl Terms {
    /// The part of the site's offer that this client may ask for.
    pub fn allowed_of(&self, offered: &Scope) -> Scope {
        offered.clone().only(|permission| self.allows(permission))
    }

    pub fn allows(&self, Permission { resource, action, .. }: &Permission) -> bool {
        match resource {
            Resource::User => true,
            Resource::CertificateAuthority => !self.confined,
            Resource::Cluster(id) => self.clusters.get(id).is_some_and(|cluster| {
                cluster.slurm && !self.confined || *action != Action::Get(CredentialKind::Slurm)
            }),
            Resource::Service(id) => {
                self.resources.contains(id)
                    && !(self.confined && matches!(action, Action::LogIn(_)))
            }
            Resource::Grant => self.renewal_days > 0,
        }
    }

    pub fn ssh(&self, cluster: &ClusterId) -> Option<&SshTerms> {
        self.clusters.get(cluster)?.ssh.as_ref()
    }

    /// What both allow.
    #[must_use]
    pub fn stricter(&self, other: &Self) -> Self {
        let clusters = self.clusters.iter().filter_map(|(id, ours)| {
            let theirs = other.clusters.get(id)?;
            let ssh = ours
                .ssh
                .as_ref()
                .zip(theirs.ssh.as_ref())
                .and_then(|(one, another)| one.stricter(another));
            Some((id.clone(), ClusterTerms { ssh, slurm: ours.slurm && theirs.slurm }))
        });
        Self {
            max_lifetime: [self.max_lifetime, other.max_lifetime].into_iter().flatten().min(),
            renewal_days: self.renewal_days.min(other.renewal_days),
            proxy_limited: self.proxy_limited || other.proxy_limited,
            confined: self.confined || other.confined,
            clusters: clusters.collect(),
            resources: &self.resources & &other.resources,
        }
    }

    /// These terms, with SSH logins allowed only from this network too.
    #[must_use]
    pub fn only_from(mut self, network: Option<IpNet>) -> Self {
        let Some(network) = network else { return self };
        for cluster in self.clusters.values_mut() {
            let narrow = |ssh: SshTerms| {
                ssh.stricter(&SshTerms { source_address: Some(network.to_string()), ..ssh.clone() })
            };
            cluster.ssh = cluster.ssh.take().and_then(narrow);
        }
        self
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SshTerms {
    pub source_address: Option<String>,
    pub force_command: Option<String>,
    pub permit_pty: bool,
    /// Of ports, of an agent and of X11.
    pub permit_forwarding: bool,
    /// Of ports alone. It adds nothing to `permit_forwarding`.
    pub permit_port_forwarding: bool,
    pub confinement: Confinement,
}

impl SshTerms {
    pub fn forwards_ports(&self) -> bool {
        self.permit_forwarding || self.permit_port_forwarding
    }

    /// Without what the confinement overrules. sshd would forward outside the sandbox.
    #[must_use]
    pub fn settled(mut self) -> Self {
        self.confinement = self.confinement.stricter(&self.confinement);
        if self.confinement.is_confined() {
            (self.permit_forwarding, self.permit_port_forwarding) = (false, false);
        }
        self
    }

    fn stricter(&self, other: &Self) -> Option<Self> {
        let force_command = match (&self.force_command, &other.force_command) {
            (Some(one), Some(another)) if one != another => return None,
            (one, another) => one.clone().or_else(|| another.clone()),
        };
        let source_address = match (&self.source_address, &other.source_address) {
            (Some(one), Some(another)) if one != another => Some(shared_networks(one, another)?),
            (one, another) => one.clone().or_else(|| another.clone()),
        };
        let permit_forwarding = self.permit_forwarding && other.permit_forwarding;
        let both = Self {
            source_address,
            force_command,
            permit_pty: self.permit_pty && other.permit_pty,
            permit_forwarding,
            permit_port_forwarding: !permit_forwarding
                && self.forwards_ports()
                && other.forwards_ports(),
            confinement: self.confinement.stricter(&other.confinement),
        };
        Some(both.settled())
    }
}

/// The addresses that are in both of two lists of networks, if there are any.
fn shared_networks(one: &str, another: &str) -> Option<String> {
    let parse =
        |list: &str| list.split(',').filter_map(|each| each.parse().ok()).collect::<Vec<IpNet>>();
    let (one, another) = (parse(one), parse(another));
    // Two networks either share nothing, or one is inside the other.
    let inside = |inner: &IpNet, list: &[IpNet]| list.iter().any(|outer| outer.contains(inner));
    let mut shared: Vec<_> = one
        .iter()
        .chain(&another)
        .filter(|each| inside(each, &one) && inside(each, &another))
        .collect();
    shared.sort();
    shared.dedup();
    (!shared.is_empty())
        .then(|| shared.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(source: Option<&str>, command: Option<&str>) -> Terms {
        let ssh = SshTerms {
            source_address: source.map(Into::into),
            force_command: command.map(Into::into),
            ..SshTerms::default()
        };
        let cluster = ClusterTerms { ssh: Some(ssh), slurm: false };
        Terms { clusters: [(ClusterId::default(), cluster)].into(), ..Terms::default() }
    }

    #[test]
    fn the_stricter_of_two_terms_is_the_same_either_way_round() {
        let ssh = SshTerms { permit_pty: true, permit_forwarding: true, ..SshTerms::default() };
        let cluster = ClusterTerms { ssh: Some(ssh), slurm: true };
        let clusters = ["default", "a"].map(|id| (id.parse().unwrap(), cluster.clone())).into();
        let loose = Terms { renewal_days: 9, clusters, ..Terms::default() };
        let tight = Terms {
            max_lifetime: Lifetime::from_seconds(5),
            proxy_limited: true,
            ..terms(Some("192.0.2.0/24"), Some("run"))
        };
        for (one, another, expected) in
            [(&loose, &tight, &tight), (&tight, &loose, &tight), (&loose, &loose, &loose)]
        {
            assert_eq!(&one.stricter(another), expected);
        }
    }

    #[test]
    fn a_grants_network_only_narrows_the_sites() {
        let narrowed = |site: Option<&str>, own: Option<&str>| {
            let terms = terms(site, None).only_from(own.map(|own| own.parse().unwrap()));
            terms
                .ssh(&ClusterId::default())
                .map(|ssh| ssh.source_address.clone().unwrap_or_default())
        };
        assert_eq!(narrowed(None, None).unwrap(), "");
        assert_eq!(narrowed(None, Some("192.0.2.0/24")).unwrap(), "192.0.2.0/24");
        assert_eq!(narrowed(Some("192.0.0.0/8"), Some("192.0.2.9/32")).unwrap(), "192.0.2.9/32");
        assert_eq!(
            narrowed(Some("10.0.0.0/8,192.0.2.8/30"), Some("192.0.2.0/24")).unwrap(),
            "192.0.2.8/30"
        );
        assert_eq!(narrowed(Some("10.0.0.0/8"), Some("192.0.2.9/32")), None);
    }

    #[test]
    fn forwarding_of_ports_alone_lies_between_none_and_all() {
        let none = SshTerms::default();
        let ports = SshTerms { permit_port_forwarding: true, ..none.clone() };
        let all = SshTerms { permit_forwarding: true, ..none.clone() };
        for (tight, loose) in [(&none, &ports), (&ports, &ports), (&ports, &all)] {
            assert_eq!(tight.stricter(loose).as_ref(), Some(tight));
            assert_eq!(loose.stricter(tight).as_ref(), Some(tight));
        }
    }

    #[test]
    fn ssh_terms_that_exclude_each_other_allow_no_ssh_certificate_and_stop_nothing_else() {
        let ours = terms(Some("10.0.0.0/8,192.0.2.8/30"), Some("run"));
        let narrowed = ours.stricter(&terms(Some("10.1.0.0/16,192.0.2.0/24"), None));
        assert_eq!(narrowed, terms(Some("10.1.0.0/16,192.0.2.8/30"), Some("run")));
        for other in [terms(Some("198.51.100.0/24"), None), terms(None, Some("other"))] {
            assert_eq!(ours.stricter(&other).clusters[&ClusterId::default()].ssh, None);
        }
    }
}
