//! What a gateway may do with a grant, and the kinds of credential that it can get.

use std::{collections::BTreeSet, fmt};

use crate::{labels::labelled_enum, ledger::EntryKind};

labelled_enum! {
    /// One name in an OAuth 2 scope.
    pub enum Permission as "scope" {
        OpenId = "openid",
        Profile = "profile",
        Email = "email",
        Getcert = "edu.uiuc.ncsa.myproxy.getcert",
        Ssh = "ssh",
        OfflineAccess = "offline_access",
    }
}

labelled_enum! {
    pub enum CredentialKind as "kind" {
        X509 = "x509",
        Ssh = "ssh",
    }
}

impl Permission {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::OpenId => "user name",
            Self::Profile => "full name",
            Self::Email => "email address",
            Self::Getcert => "X.509",
            Self::Ssh => "SSH",
            Self::OfflineAccess => "renewal",
        }
    }
}

impl CredentialKind {
    /// What an access token needs in order to buy one.
    pub fn permission(self) -> Permission {
        match self {
            Self::X509 => Permission::Getcert,
            Self::Ssh => Permission::Ssh,
        }
    }

    /// The kinds of ledger entry that record a credential.
    pub fn entry_kinds() -> Vec<EntryKind> {
        Self::ALL.iter().map(|kind| kind.entry_kind()).collect()
    }

    pub fn recorded_as(entry: EntryKind) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.entry_kind() == entry)
    }

    pub fn entry_kind(self) -> EntryKind {
        match self {
            Self::X509 => EntryKind::Issued,
            Self::Ssh => EntryKind::SshIssued,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope(BTreeSet<Permission>);

impl Scope {
    /// Leaves out the names that it does not know, as RFC 6749 §3.3 allows.
    pub fn from_names(names: &str) -> Self {
        let names = names.split_whitespace();
        Permission::ALL
            .iter()
            .copied()
            .filter(|each| names.clone().any(|name| name == each.label()))
            .collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = Permission> {
        self.0.iter().copied()
    }

    pub fn names(&self) -> Vec<&'static str> {
        self.iter().map(Permission::label).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, permission: Permission) -> bool {
        self.0.contains(&permission)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.0.is_superset(&other.0)
    }

    /// Leaves out those of `optional` that `allowed` lacks. Asking for them is no error.
    #[must_use]
    pub fn without_unavailable(&self, optional: &[Permission], allowed: &Self) -> Self {
        self.iter().filter(|&each| allowed.has(each) || !optional.contains(&each)).collect()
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

    pub fn in_words(&self) -> String {
        self.iter().map(Permission::in_words).collect::<Vec<_>>().join(", ")
    }
}

impl FromIterator<Permission> for Scope {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().collect())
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
        assert!(Scope::from_names("edu.uiuc.ncsa.myproxy OPENID").is_empty());
        assert!(!Scope::from_names("ssh").is_empty());
    }

    #[test]
    fn a_scope_covers_only_its_own_parts_and_renewal_alone_is_useless() {
        let [both, ssh, renewal] =
            ["ssh offline_access", "ssh", "offline_access"].map(Scope::from_names);
        assert!(both.covers(&ssh) && !ssh.covers(&both));
        assert!(both.is_useful() && !renewal.is_useful());
    }
}
