//! The limits on a gateway's credentials.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    ClusterAccess, ClusterId, CredentialKind, Interface, Invalid, Lifetime, Permission, Scope,
};

/// The limits on a gateway's credentials. The sign-in page shows them, and the issuer applies them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// A limit below the site's.
    pub max_lifetime: Option<Lifetime>,
    /// The gateway gets RFC 3820 limited proxies, and never a user's full certificate.
    pub proxy_limited: bool,
    /// For how many days after a sign-in the gateway may renew.
    pub renewal_days: u32,
    pub ssh: SshTerms,
    /// The cluster `default` is allowed by `ssh.enabled`, whether or not it is here too.
    pub clusters: Vec<ClusterId>,
    /// For each of its clusters.
    pub slurm: bool,
}

impl Terms {
    /// The part of the site's offer that this gateway may ask for.
    pub fn allowed_of(&self, offered: &Scope) -> Scope {
        offered.clone().only(|permission| match permission {
            Permission::OpenId | Permission::Profile | Permission::Email | Permission::Getcert => {
                true
            }
            Permission::Cluster(access) => self.allows(access),
            Permission::OfflineAccess => self.renewal_days > 0,
        })
    }

    pub fn allows(&self, ClusterAccess { cluster, interface }: &ClusterAccess) -> bool {
        let has_cluster =
            if cluster.is_default() { self.ssh.enabled } else { self.clusters.contains(cluster) };
        has_cluster
            && match interface {
                Interface::Ssh => true,
                Interface::Slurm => self.slurm,
            }
    }

    /// What both allow of one kind of credential. There is none if no credential could obey both.
    pub fn stricter(&self, other: &Self, kind: CredentialKind) -> Option<Self> {
        let enabled = self.ssh.enabled && other.ssh.enabled;
        let ssh = match kind {
            CredentialKind::Ssh => self.ssh.stricter(&other.ssh)?,
            CredentialKind::X509 | CredentialKind::Slurm => SshTerms::default(),
        };
        Some(Self {
            max_lifetime: [self.max_lifetime, other.max_lifetime].into_iter().flatten().min(),
            proxy_limited: self.proxy_limited || other.proxy_limited,
            renewal_days: self.renewal_days.min(other.renewal_days),
            ssh: SshTerms { enabled, ..ssh },
            clusters: self
                .clusters
                .iter()
                .filter(|id| other.clusters.contains(id))
                .cloned()
                .collect(),
            slurm: self.slurm && other.slurm,
        })
    }

    /// Staff can allow the cluster `default` by either setting, so a change to one changes the other.
    pub(super) fn settle_default(
        &mut self,
        before: &Self,
        ssh_was_given: bool,
    ) -> Result<(), Invalid> {
        let [was_listed, is_listed] =
            [before, self].map(|terms| terms.clusters.contains(&ClusterId::default()));
        if was_listed != is_listed && !ssh_was_given {
            self.ssh.enabled = is_listed;
        } else if !self.ssh.enabled {
            if is_listed && !was_listed {
                return Err(Invalid::new(
                    "clusters",
                    "The cluster default comes with SSH, so allow that too.",
                ));
            }
            self.clusters.retain(|id| !id.is_default());
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a setting of its own")]
pub struct SshTerms {
    pub enabled: bool,
    pub source_address: Option<String>,
    pub force_command: Option<String>,
    pub permit_pty: bool,
    /// Of ports, of an agent and of X11.
    pub permit_forwarding: bool,
    /// Of ports alone. It adds nothing to `permit_forwarding`.
    pub permit_port_forwarding: bool,
}

impl SshTerms {
    pub fn forwards_ports(&self) -> bool {
        self.permit_forwarding || self.permit_port_forwarding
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
        Some(Self {
            enabled: self.enabled && other.enabled,
            source_address,
            force_command,
            permit_pty: self.permit_pty && other.permit_pty,
            permit_forwarding,
            permit_port_forwarding: !permit_forwarding
                && self.forwards_ports()
                && other.forwards_ports(),
        })
    }
}

/// The addresses that are in both of two lists of networks, if there are any.
pub(crate) fn shared_networks(one: &str, another: &str) -> Option<String> {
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
        Terms { ssh, ..Terms::default() }
    }

    #[test]
    fn the_stricter_of_two_terms_is_the_same_either_way_round() {
        let loose = Terms {
            max_lifetime: None,
            proxy_limited: false,
            renewal_days: 9,
            ssh: SshTerms {
                enabled: true,
                permit_pty: true,
                permit_forwarding: true,
                ..SshTerms::default()
            },
            clusters: vec!["a".parse().unwrap()],
            slurm: true,
        };
        let tight = Terms {
            max_lifetime: Lifetime::from_seconds(5),
            proxy_limited: true,
            ..terms(Some("192.0.2.0/24"), Some("run"))
        };
        for (one, another, expected) in
            [(&loose, &tight, &tight), (&tight, &loose, &tight), (&loose, &loose, &loose)]
        {
            assert_eq!(one.stricter(another, CredentialKind::Ssh).as_ref(), Some(expected));
        }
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
        let narrowed =
            ours.stricter(&terms(Some("10.1.0.0/16,192.0.2.0/24"), None), CredentialKind::Ssh);
        assert_eq!(narrowed, Some(terms(Some("10.1.0.0/16,192.0.2.8/30"), Some("run"))));
        for other in [terms(Some("198.51.100.0/24"), None), terms(None, Some("other"))] {
            assert_eq!(ours.stricter(&other, CredentialKind::Ssh), None);
            assert!(ours.stricter(&other, CredentialKind::Slurm).is_some());
        }
    }
}
