//! `[personal]`: people's own computers may ask for SSH certificates.

use std::num::NonZeroU16;

use anyhow::{Result, ensure};
use gatepass_model::{
    ClusterTerms, CredentialKind, Lifetime, SshTerms, Terms, gateway::checks, time::DAY,
};
use serde::Deserialize;

use super::{Clusters, Resources};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::struct_excessive_bools, reason = "each is a key of its own")]
pub struct Personal {
    pub max_days: NonZeroU16,
    pub device_flow: bool,
    /// A grant of more than a day must be tied to a source network.
    require_network: bool,
    pub require_security_key: bool,
    /// A limit on certificates, below the clusters' own.
    max_hours: Option<NonZeroU16>,
    pub source_address: Option<String>,
    force_command: Option<String>,
    permit_pty: bool,
    permit_forwarding: bool,
    permit_port_forwarding: bool,
}

impl Default for Personal {
    fn default() -> Self {
        Self {
            max_days: const { NonZeroU16::new(7).unwrap() },
            device_flow: true,
            require_network: false,
            require_security_key: false,
            max_hours: None,
            source_address: None,
            force_command: None,
            permit_pty: true,
            permit_forwarding: false,
            permit_port_forwarding: false,
        }
    }
}

impl Personal {
    /// Gives the section with its text in the form that sshd reads.
    pub fn checked(self) -> Result<Self> {
        ensure!(self.max_days.get() <= 366, "`personal.max_days` can be at most 366");
        let check =
            |key,
             text: Option<String>,
             check: fn(&str, &str) -> Result<_, gatepass_model::Invalid>| {
                check(key, text.as_deref().unwrap_or(""))
                    .map_err(|why| anyhow::anyhow!("`personal.{key}`: {why}"))
            };
        Ok(Self {
            source_address: check("source_address", self.source_address, checks::source_address)?,
            force_command: check("force_command", self.force_command, checks::force_command)?,
            ..self
        })
    }

    pub fn forwards_ports(&self) -> bool {
        self.permit_forwarding || self.permit_port_forwarding
    }

    pub fn needs_network(&self, grant_seconds: i64) -> bool {
        self.require_network && grant_seconds > DAY
    }

    /// A computer may use SSH on every cluster, and the resources that allow it.
    pub(crate) fn terms(&self, clusters: &Clusters, resources: &Resources) -> Terms {
        let ssh = SshTerms {
            source_address: self.source_address.clone(),
            force_command: self.force_command.clone(),
            permit_pty: self.permit_pty,
            permit_forwarding: self.permit_forwarding,
            permit_port_forwarding: self.permit_port_forwarding,
            ..SshTerms::default()
        };
        let each = ClusterTerms { ssh: Some(ssh), slurm: false };
        let with_ssh = clusters.accesses().filter(|access| access.kind == CredentialKind::Ssh);
        Terms {
            max_lifetime: self.max_hours.map(Lifetime::from_hours),
            renewal_days: self.max_days.get().into(),
            proxy_limited: false,
            confined: false,
            clusters: with_ssh.map(|access| (access.cluster, each.clone())).collect(),
            resources: resources
                .iter()
                // A service's login would get round the forced command.
                .filter(|(_, it)| {
                    it.personal && (it.sign.is_none() || self.force_command.is_none())
                })
                .map(|(id, _)| id.clone())
                .collect(),
        }
    }
}
