//! All that a client may do with a grant or a token.

use std::{collections::BTreeMap, fmt};

use crate::{Action, ClusterId, CredentialKind, Permission, ResourceId};

/// Each permission keeps the name by which it was asked for, since `ssh` is also `ssh:default` and
/// a client looks for its own spelling in the reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope(BTreeMap<Permission, String>);

impl Scope {
    /// Leaves out the names that it does not know, as RFC 6749 §3.3 allows.
    pub fn from_names(names: &str) -> Self {
        let known = |name: &str| {
            let permission: Permission = name.parse().ok()?;
            // Stores search for a cluster in lower case. The case of a service's names matters.
            let name = permission
                .service()
                .map_or_else(|| name.to_ascii_lowercase(), |_| permission.to_string());
            Some((permission, name))
        };
        Self(names.split_whitespace().filter(|name| name.is_ascii()).filter_map(known).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Permission> {
        self.0.keys()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.values().cloned().collect()
    }

    /// As a client writes it, with a service's own names.
    pub fn for_client(&self) -> String {
        let name = |(permission, name): (&Permission, &String)| match permission.service() {
            Some(_) => permission.name_in_token(),
            None => Some(name.clone()),
        };
        without_repeats(self.0.iter().filter_map(name)).join(" ")
    }

    /// Fills in `{user}`, and leaves out a path that this name cannot be a part of.
    #[must_use]
    pub fn for_user(self, name: &str) -> Self {
        let fill = |(permission, spelling): (Permission, String)| {
            let Some(path) = &permission.path else { return Some((permission, spelling)) };
            let filled = Permission { path: Some(path.for_user(name)?), ..permission };
            Some((filled.clone(), filled.to_string()))
        };
        Self(self.0.into_iter().filter_map(fill).collect())
    }

    /// As much of `asked` as this has.
    pub fn part_of(&self, asked: &Permission) -> impl Iterator<Item = Permission> {
        self.iter().filter_map(|own| asked.within(own))
    }

    /// Each service once, in order.
    pub fn services(&self) -> Vec<&ResourceId> {
        without_repeats(self.iter().filter_map(Permission::service))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, permission: &Permission) -> bool {
        self.iter().any(|own| own.implies(permission))
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|each| self.has(each))
    }

    #[must_use]
    pub fn only(mut self, keep: impl Fn(&Permission) -> bool) -> Self {
        self.0.retain(|permission, _| keep(permission));
        self
    }

    #[must_use]
    pub fn within(self, allowed: &Self) -> Self {
        self.only(|each| allowed.has(each))
    }

    /// Leaves out those of `optional` that `allowed` lacks. Asking for them is no error.
    #[must_use]
    pub fn without_unavailable(self, optional: &[Permission], allowed: &Self) -> Self {
        self.only(|each| allowed.has(each) || !optional.contains(each))
    }

    /// A service that logs in to one of them goes too.
    #[must_use]
    pub fn without_clusters(self, clusters: &[ClusterId]) -> Self {
        let is_closed = |each: &&Permission| each.reaches().is_some_and(|id| clusters.contains(id));
        let closed: Vec<_> = self.iter().filter(is_closed).map(|it| it.resource.clone()).collect();
        self.only(|each| !closed.contains(&each.resource))
    }

    /// Each cluster once, with those that a service logs in to.
    pub fn reached_clusters(&self) -> Vec<ClusterId> {
        without_repeats(self.iter().filter_map(Permission::reaches).cloned())
    }

    /// Each cluster once, in order.
    pub fn clusters(&self) -> Vec<ClusterId> {
        let mut clusters: Vec<_> = self.iter().filter_map(Permission::cluster).cloned().collect();
        clusters.dedup();
        clusters
    }

    pub fn clusters_by(&self, kind: CredentialKind) -> impl Iterator<Item = &ClusterId> {
        self.iter()
            .filter(move |each| each.action == Action::Get(kind))
            .filter_map(Permission::cluster)
    }

    /// Whether an access token with this scope could get anything. Renewal alone gets nothing, and
    /// a name or an address comes only with `openid`.
    pub fn is_useful(&self) -> bool {
        self.iter().any(|each| {
            matches!(
                each.action,
                Action::ReadName | Action::Get(_) | Action::Storage(_) | Action::Call(_)
            )
        })
    }

    /// `name_of` gives a cluster's name, if it has one to show.
    pub fn in_words<'a>(&'a self, name_of: impl Fn(&'a ClusterId) -> Option<&'a str>) -> String {
        without_repeats(self.iter().map(|each| each.in_words(&name_of))).join(", ")
    }
}

fn without_repeats<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

impl Extend<Permission> for Scope {
    fn extend<I: IntoIterator<Item = Permission>>(&mut self, permissions: I) {
        self.0.extend(Self::from_iter(permissions).0);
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
    fn a_cluster_is_stored_in_lower_case_however_it_was_asked_for() {
        assert_eq!(Scope::from_names("ssh:Alpine").to_string(), "ssh:alpine");
    }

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
