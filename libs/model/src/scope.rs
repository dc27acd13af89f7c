//! What a gateway may do with a grant.

use std::{collections::BTreeMap, fmt};

use crate::{ClusterAccess, ClusterId, CredentialKind, Interface};

/// One name in an OAuth 2 scope.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    OpenId,
    Profile,
    Email,
    Getcert,
    Cluster(ClusterAccess),
    OfflineAccess,
}

impl Permission {
    /// Those that name no cluster.
    pub const OF_THE_SITE: [Self; 5] =
        [Self::OpenId, Self::Profile, Self::Email, Self::Getcert, Self::OfflineAccess];

    fn named(name: &str) -> Option<Self> {
        let of_the_site = Self::OF_THE_SITE.into_iter().find(|each| each.site_name() == Some(name));
        of_the_site.or_else(|| name.parse().ok().map(Self::Cluster))
    }

    fn site_name(&self) -> Option<&'static str> {
        Some(match self {
            Self::OpenId => "openid",
            Self::Profile => "profile",
            Self::Email => "email",
            Self::Getcert => "edu.uiuc.ncsa.myproxy.getcert",
            Self::OfflineAccess => "offline_access",
            Self::Cluster(_) => return None,
        })
    }

    pub fn access(&self) -> Option<&ClusterAccess> {
        if let Self::Cluster(access) = self { Some(access) } else { None }
    }

    /// `name_of` gives a cluster's name, if it has one to show.
    fn in_words<'a>(&'a self, name_of: impl Fn(&'a ClusterId) -> Option<&'a str>) -> String {
        match self {
            Self::OpenId => "user name".to_owned(),
            Self::Profile => "full name".to_owned(),
            Self::Email => "email address".to_owned(),
            Self::Getcert => CredentialKind::X509.in_words().to_owned(),
            Self::OfflineAccess => "renewal".to_owned(),
            Self::Cluster(ClusterAccess { cluster, interface }) => {
                let kind = interface.credential().in_words();
                name_of(cluster).map_or_else(|| kind.to_owned(), |name| format!("{kind} on {name}"))
            }
        }
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.site_name().map(|name| f.write_str(name)).transpose()?;
        self.access().map_or(Ok(()), |access| access.fmt(f))
    }
}

/// Each permission keeps the name by which it was asked for, since `ssh` is also `ssh:default` and
/// a client looks for its own spelling in the reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope(BTreeMap<Permission, String>);

impl Scope {
    /// Leaves out the names that it does not know, as RFC 6749 §3.3 allows.
    pub fn from_names(names: &str) -> Self {
        let known = |name: &str| Some((Permission::named(name)?, name.to_ascii_lowercase()));
        let mut scope = Self::default();
        scope.0.extend(names.split_whitespace().filter(|name| name.is_ascii()).filter_map(known));
        scope
    }

    pub fn iter(&self) -> impl Iterator<Item = &Permission> {
        self.0.keys()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.values().cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[expect(clippy::needless_pass_by_value, reason = "callers write a variant in place")]
    pub fn has(&self, permission: Permission) -> bool {
        self.0.contains_key(&permission)
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|each| self.0.contains_key(each))
    }

    #[must_use]
    pub fn only(mut self, keep: impl Fn(&Permission) -> bool) -> Self {
        self.0.retain(|permission, _| keep(permission));
        self
    }

    #[must_use]
    pub fn within(self, allowed: &Self) -> Self {
        self.only(|each| allowed.0.contains_key(each))
    }

    /// Leaves out those of `optional` that `allowed` lacks. Asking for them is no error.
    #[must_use]
    pub fn without_unavailable(self, optional: &[Permission], allowed: &Self) -> Self {
        self.only(|each| allowed.0.contains_key(each) || !optional.contains(each))
    }

    #[must_use]
    pub fn without_clusters(self, clusters: &[ClusterId]) -> Self {
        self.only(|each| each.access().is_none_or(|access| !clusters.contains(&access.cluster)))
    }

    /// Each cluster once, in order.
    pub fn clusters(&self) -> Vec<ClusterId> {
        let mut clusters: Vec<_> = self.accesses().map(|access| access.cluster.clone()).collect();
        clusters.dedup();
        clusters
    }

    pub fn clusters_by(&self, interface: Interface) -> impl Iterator<Item = &ClusterId> {
        self.accesses()
            .filter(move |access| access.interface == interface)
            .map(|access| &access.cluster)
    }

    /// Whether an access token with this scope could get anything. Renewal alone gets nothing, and
    /// a name or an address comes only with `openid`.
    pub fn is_useful(&self) -> bool {
        self.iter().any(|permission| {
            !matches!(
                permission,
                Permission::OfflineAccess | Permission::Profile | Permission::Email
            )
        })
    }

    /// `name_of` gives a cluster's name, if it has one to show.
    pub fn in_words<'a>(&'a self, name_of: impl Fn(&'a ClusterId) -> Option<&'a str>) -> String {
        self.iter().map(|each| each.in_words(&name_of)).collect::<Vec<_>>().join(", ")
    }

    fn accesses(&self) -> impl Iterator<Item = &ClusterAccess> {
        self.iter().filter_map(Permission::access)
    }
}

impl FromIterator<Permission> for Scope {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().map(|each| (each.clone(), each.to_string())).collect())
    }
}

/// As it is written in requests, replies and the database.
impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_and_repeated_names_are_dropped() {
        assert_eq!(Scope::from_names("ssh phone  openid ssh").to_string(), "openid ssh");
        assert!(
            Scope::from_names(
                "edu.uiuc.ncsa.myproxy OPENID slurm ssh: ssh:a:b x509:a ssh:a\u{200b}"
            )
            .is_empty()
        );
        assert!(!Scope::from_names("ssh").is_empty());
    }

    #[test]
    fn a_scope_covers_only_its_own_parts_and_renewal_alone_is_useless() {
        let [both, ssh, renewal] =
            ["ssh offline_access", "ssh", "offline_access"].map(Scope::from_names);
        assert!(both.covers(&ssh) && !ssh.covers(&both));
        assert!(both.is_useful() && !renewal.is_useful());
    }

    #[test]
    fn ssh_is_the_default_clusters_and_no_others() {
        let [short, long, other] = ["ssh", "ssh:default", "ssh:alpine"].map(Scope::from_names);
        assert!(short.covers(&long) && long.covers(&short) && !short.covers(&other));
        assert_eq!(long.within(&short).to_string(), "ssh:default");
    }

    #[test]
    fn a_cluster_goes_with_all_its_interfaces() {
        let scope = Scope::from_names("slurm:a ssh:b openid ssh:a");
        assert_eq!(
            scope.in_words(ClusterId::unless_default),
            "user name, SSH on a, Slurm on a, SSH on b"
        );
        let clusters = scope.clusters();
        assert_eq!(clusters.len(), 2);
        assert_eq!(scope.without_clusters(&clusters[..1]).to_string(), "openid ssh:b");
    }
}
