//! Who may use a cluster.

use gatepass_config::Cluster;
use gatepass_model::{
    ClusterAccess, ClusterId, Interface, LifetimeLimits, Scope, Username, grant::Grant, text,
};
use gatepass_proto::{Fault, Reason};

use super::{ApprovedGateway, GoodStanding, Policy, not_offered};
use crate::{BackendError, directory::Entry};

/// A user and a gateway may have a credential for a cluster. Only this file can make one, and no
/// cluster's key signs without it.
pub(crate) struct Admitted {
    pub lifetimes: LifetimeLimits,
    pub standing: GoodStanding,
}

impl Policy {
    pub async fn admit(
        &self,
        grant: &Grant,
        gateway: &ApprovedGateway,
        access: &ClusterAccess,
    ) -> Result<Admitted, Fault> {
        let ClusterAccess { cluster: id, interface } = access;
        let what = || format!("{} for the cluster {id}", interface.credential().plural());
        let cluster = self.features.clusters.get(id).ok_or_else(|| not_offered(&what()))?;
        let lifetimes = cluster.lifetimes(*interface).ok_or_else(|| not_offered(&what()))?;
        if !gateway.settings.terms.allows(access) {
            return Err(Fault::new(
                Reason::ScopeMissing,
                format!("Staff have not allowed this gateway {}.", what()),
            ));
        }
        let standing = self.standing_of_grant(grant).await?;
        // `root` is still root with a suffix.
        let in_directory = standing.entry().and_then(Entry::name);
        if in_directory.iter().chain([standing.account()]).any(|name| refuses(cluster, name)) {
            return Err(refused_account(*interface));
        }
        match self.is_in_group(&standing, id).await? {
            Some(true) => Ok(Admitted { lifetimes, standing }),
            Some(false) => Err(Fault::new(
                Reason::ScopeMissing,
                format!("This user is not in the group of the cluster {id}."),
            )),
            None => {
                Err(BackendError::SiteFault(format!("the group of {id} cannot be read")).into())
            }
        }
    }

    /// Those of the scope's clusters whose groups the user is not in. One whose group cannot be read
    /// is not among them, since that is the site's fault. [`Self::admit`] still refuses it.
    pub async fn closed_clusters(
        &self,
        standing: &GoodStanding,
        scope: &Scope,
    ) -> Result<Vec<ClusterId>, Fault> {
        let mut closed = Vec::new();
        for id in scope.clusters() {
            if self.is_in_group(standing, &id).await? == Some(false) {
                closed.push(id);
            }
        }
        Ok(closed)
    }

    async fn is_in_group(
        &self,
        standing: &GoodStanding,
        id: &ClusterId,
    ) -> Result<Option<bool>, Fault> {
        match (self.features.clusters.group_of(id), self.directory.as_ref().zip(standing.entry())) {
            (None, _) => Ok(Some(true)),
            (Some(group), Some((directory, entry))) => Ok(directory.is_in(entry, group).await?),
            (Some(_), None) => Ok(None),
        }
    }
}

pub(crate) fn refused_account(interface: Interface) -> Fault {
    Fault::new(
        Reason::NotOffered,
        format!("This account cannot have {}.", interface.credential().plural()),
    )
}

fn refuses(cluster: &Cluster, username: &Username) -> bool {
    let mut refused = cluster.refuse.iter().map(|name| name.trim()).chain(["root"]);
    // OpenSSH reads commas and wildcards in a principal as more than one name.
    !text::is_account_name(username) || refused.any(|name| name.to_lowercase() == username.folded())
}

#[cfg(test)]
impl Admitted {
    pub fn for_tests() -> Self {
        Self {
            lifetimes: gatepass_config::Lifetimes::default().into(),
            standing: GoodStanding::for_tests(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_is_one_plain_name_that_is_not_refused() {
        let cluster = Cluster { refuse: vec![" Backup ".to_owned()], ..Cluster::default() };
        let refused = |name: &str| refuses(&cluster, &name.parse().unwrap());
        assert_eq!(["alice", "Alice", "a.b-c_d@x.edu", "rooted"].map(refused), [false; 4]);
        for name in ["root", "ROOT", "backup", "alice,root", "*", "al?ce", "a b", &"a".repeat(65)] {
            assert!(refused(name), "{name}");
        }
    }
}
