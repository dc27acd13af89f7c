//! A gateway's terms as staff set them, and as the registry stores them: once for all its clusters.

use serde::{Deserialize, Serialize};

use crate::{ClusterId, ClusterTerms, Invalid, Lifetime, ResourceId, SshTerms, Terms};

/// [`Terms`] explains the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TermSettings {
    pub max_lifetime: Option<Lifetime>,
    pub proxy_limited: bool,
    pub renewal_days: u32,
    pub ssh: SshSettings,
    pub clusters: Vec<ClusterId>,
    pub slurm: bool,
    pub resources: Vec<ResourceId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SshSettings {
    /// It allows the cluster `default`, whether or not that is listed.
    pub enabled: bool,
    #[serde(flatten)]
    pub limits: SshTerms,
}

impl From<&TermSettings> for Terms {
    fn from(settings: &TermSettings) -> Self {
        let each = ClusterTerms {
            ssh: Some(settings.ssh.limits.clone().settled()),
            slurm: settings.slurm,
        };
        let listed = settings.clusters.iter().filter(|id| !id.is_default()).cloned();
        let ids = listed.chain(settings.ssh.enabled.then(ClusterId::default));
        Self {
            max_lifetime: settings.max_lifetime,
            renewal_days: settings.renewal_days,
            proxy_limited: settings.proxy_limited,
            confined: settings.ssh.limits.confinement.is_confined(),
            clusters: ids.map(|id| (id, each.clone())).collect(),
            resources: settings.resources.iter().cloned().collect(),
        }
    }
}

impl TermSettings {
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
