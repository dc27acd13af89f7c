use gatepass_model::{ClusterTerms, Invalid, Lifetime, Scope, SshTerms, Terms, text::non_empty};

use super::{or_empty, or_zero};
use crate::transactions::{
    self as pb,
    terms::{Cluster, Ssh},
};

impl From<Scope> for pb::Scope {
    fn from(scope: Scope) -> Self {
        Self { names: scope.names(), ..Self::released(&scope) }
    }
}

impl From<pb::Scope> for Scope {
    fn from(mut message: pb::Scope) -> Self {
        Self::from_names(&format!("{} {}", message.released_names(), message.names.join(" ")))
    }
}

impl From<Terms> for pb::Terms {
    fn from(Terms { max_lifetime, renewal_days, proxy_limited, clusters }: Terms) -> Self {
        let clusters = clusters.into_iter().map(|(id, ClusterTerms { ssh, slurm })| Cluster {
            id: id.into(),
            ssh: ssh.map(Into::into),
            slurm,
        });
        Self {
            max_lifetime_seconds: or_zero(max_lifetime),
            renewal_days,
            proxy_limited,
            clusters: clusters.collect(),
        }
    }
}

impl TryFrom<pb::Terms> for Terms {
    type Error = Invalid;

    fn try_from(message: pb::Terms) -> Result<Self, Invalid> {
        let cluster = |Cluster { id, ssh, slurm }| {
            Ok((id.parse()?, ClusterTerms { ssh: ssh.map(Into::into), slurm }))
        };
        Ok(Self {
            max_lifetime: Lifetime::from_seconds(message.max_lifetime_seconds),
            renewal_days: message.renewal_days,
            proxy_limited: message.proxy_limited,
            clusters: message.clusters.into_iter().map(cluster).collect::<Result<_, Invalid>>()?,
        })
    }
}

impl From<SshTerms> for Ssh {
    fn from(ssh: SshTerms) -> Self {
        Self {
            source_address: or_empty(ssh.source_address),
            force_command: or_empty(ssh.force_command),
            permit_pty: ssh.permit_pty,
            permit_forwarding: ssh.permit_forwarding,
            permit_port_forwarding: ssh.permit_port_forwarding,
        }
    }
}

impl From<Ssh> for SshTerms {
    fn from(ssh: Ssh) -> Self {
        Self {
            source_address: non_empty(ssh.source_address),
            force_command: non_empty(ssh.force_command),
            permit_pty: ssh.permit_pty,
            permit_forwarding: ssh.permit_forwarding,
            permit_port_forwarding: ssh.permit_port_forwarding,
        }
    }
}
