use gatepass_model::{
    ClusterTerms, Invalid, Lifetime, Scope, SshTerms, Terms, confinement::Confinement,
    text::non_empty,
};

use super::{optional, or_empty, or_zero, parse_all};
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
    fn from(
        Terms { max_lifetime, renewal_days, proxy_limited, confined, clusters, resources }: Terms,
    ) -> Self {
        let clusters = clusters.into_iter().map(|(id, ClusterTerms { ssh, slurm })| Cluster {
            id: id.into(),
            ssh: ssh.map(Into::into),
            slurm,
        });
        Self {
            max_lifetime_seconds: or_zero(max_lifetime),
            renewal_days,
            proxy_limited,
            confined,
            clusters: clusters.collect(),
            resources: resources.into_iter().map(Into::into).collect(),
        }
    }
}

impl TryFrom<pb::Terms> for Terms {
    type Error = Invalid;

    fn try_from(message: pb::Terms) -> Result<Self, Invalid> {
        let cluster = |Cluster { id, ssh, slurm }| {
            Ok((id.parse()?, ClusterTerms { ssh: ssh.map(TryInto::try_into).transpose()?, slurm }))
        };
        Ok(Self {
            max_lifetime: Lifetime::from_seconds(message.max_lifetime_seconds),
            renewal_days: message.renewal_days,
            proxy_limited: message.proxy_limited,
            confined: message.confined,
            clusters: message.clusters.into_iter().map(cluster).collect::<Result<_, Invalid>>()?,
            resources: parse_all(&message.resources)?,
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
            confinement: pb::Confinement::unless_default(ssh.confinement),
        }
    }
}

impl TryFrom<Ssh> for SshTerms {
    type Error = Invalid;

    fn try_from(ssh: Ssh) -> Result<Self, Invalid> {
        Ok(Self {
            source_address: non_empty(ssh.source_address),
            force_command: non_empty(ssh.force_command),
            permit_pty: ssh.permit_pty,
            permit_forwarding: ssh.permit_forwarding,
            permit_port_forwarding: ssh.permit_port_forwarding,
            confinement: ssh.confinement.unwrap_or_default().try_into()?,
        })
    }
}

impl pb::Confinement {
    pub(super) fn unless_default(confinement: Confinement) -> Option<Self> {
        let is_set = confinement != Confinement::default();
        let Confinement { access, folders, read_folders, accounts, network } = confinement;
        let [folders, read_folders] =
            [folders, read_folders].map(|it| it.into_iter().map(Into::into).collect());
        is_set.then(|| Self {
            access: access.to_string(),
            folders,
            read_folders,
            accounts,
            network,
        })
    }
}

impl TryFrom<pb::Confinement> for Confinement {
    type Error = Invalid;

    fn try_from(message: pb::Confinement) -> Result<Self, Invalid> {
        Ok(Self {
            access: optional(&message.access)?.unwrap_or_default(),
            folders: parse_all(&message.folders)?,
            read_folders: parse_all(&message.read_folders)?,
            accounts: message.accounts,
            network: message.network,
        })
    }
}
