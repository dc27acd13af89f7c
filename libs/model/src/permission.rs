//! One thing that a client may do with a grant.

use std::{fmt, str::FromStr};

use crate::{ClusterAccess, ClusterId, CredentialKind, Invalid};

/// An action on a resource, or on the part of it that lies at a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Permission {
    pub resource: Resource,
    pub action: Action,
    /// With `None`, it is the whole resource.
    pub path: Option<Path>,
}

/// Scopes and pages list them in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    User,
    CertificateAuthority,
    Cluster(ClusterId),
    Grant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    ReadName,
    ReadProfile,
    ReadEmail,
    Get(CredentialKind),
    Renew,
}

/// An absolute path in its one spelling. Its case matters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path(Vec<String>);

/// The permissions whose names in a scope are fixed.
const NAMED: [(Permission, &str); 5] = [
    (Permission::OPENID, "openid"),
    (Permission::PROFILE, "profile"),
    (Permission::EMAIL, "email"),
    (Permission::X509, "edu.uiuc.ncsa.myproxy.getcert"),
    (Permission::RENEWAL, "offline_access"),
];

impl Permission {
    pub const OPENID: Self = Self::whole(Resource::User, Action::ReadName);
    pub const PROFILE: Self = Self::whole(Resource::User, Action::ReadProfile);
    pub const EMAIL: Self = Self::whole(Resource::User, Action::ReadEmail);
    pub const X509: Self =
        Self::whole(Resource::CertificateAuthority, Action::Get(CredentialKind::X509));
    pub const RENEWAL: Self = Self::whole(Resource::Grant, Action::Renew);

    const fn whole(resource: Resource, action: Action) -> Self {
        Self { resource, action, path: None }
    }

    /// Whoever has this may also do `other`, as `/a` allows `/a/b`.
    pub fn implies(&self, other: &Self) -> bool {
        let reaches =
            |own: &Path| other.path.as_ref().is_some_and(|path| path.0.starts_with(&own.0));
        (&self.resource, self.action) == (&other.resource, other.action)
            && self.path.as_ref().is_none_or(reaches)
    }

    pub fn cluster(&self) -> Option<&ClusterId> {
        if let Resource::Cluster(id) = &self.resource { Some(id) } else { None }
    }

    /// `name_of` gives a cluster's name, if it has one to show.
    pub(crate) fn in_words<'a>(
        &'a self,
        name_of: impl Fn(&'a ClusterId) -> Option<&'a str>,
    ) -> String {
        let what = match self.action {
            Action::ReadName => "user name",
            Action::ReadProfile => "full name",
            Action::ReadEmail => "email address",
            Action::Get(kind) => kind.in_words(),
            Action::Renew => "renewal",
        };
        self.cluster()
            .and_then(name_of)
            .map_or_else(|| what.to_owned(), |name| format!("{what} on {name}"))
    }
}

impl From<ClusterAccess> for Permission {
    fn from(ClusterAccess { cluster, kind }: ClusterAccess) -> Self {
        Self::whole(Resource::Cluster(cluster), Action::Get(kind))
    }
}

/// It takes no path, since no signer could yet hold a credential to one.
impl FromStr for Permission {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let named = NAMED.into_iter().find(|(_, own)| *own == name);
        named.map_or_else(|| name.parse::<ClusterAccess>().map(Into::into), |(it, _)| Ok(it))
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.cluster(), self.action) {
            (Some(cluster), Action::Get(kind)) => {
                ClusterAccess { cluster: cluster.clone(), kind }.fmt(f)?;
            }
            _ => NAMED
                .iter()
                .filter(|(it, _)| it.implies(self))
                .try_for_each(|(_, name)| f.write_str(name))?,
        }
        self.path.as_ref().map_or(Ok(()), |path| write!(f, ":/{}", path.0.join("/")))
    }
}

impl FromStr for Path {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts: Vec<_> = text.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        if !text.starts_with('/') || parts.contains(&"..") || text.contains(char::is_whitespace) {
            return Err(Invalid::new("scope", "A path begins with /, and has no .. and no space."));
        }
        Ok(Self(parts.into_iter().map(str::to_owned).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_implies_what_is_below_it_and_nothing_beside_it() {
        let whole: Permission = "ssh:a".parse().unwrap();
        let at = |path: &str| Permission { path: Some(path.parse().unwrap()), ..whole.clone() };
        assert!(["/a", "/a/b", "//a/./b/"].iter().all(|path| at("/a").implies(&at(path))));
        assert!(!["/", "/ab", "/A/b"].iter().any(|path| at("/a").implies(&at(path))));
        assert!(whole.implies(&at("/a")) && !at("/").implies(&whole));
        assert!(
            !whole.implies(&"slurm:a".parse().unwrap())
                && !whole.implies(&"ssh:b".parse().unwrap())
        );
        assert!("/a/../b".parse::<Path>().is_err() && "a".parse::<Path>().is_err());
        assert_eq!(at("/Data//x").to_string(), "ssh:a:/Data/x");
    }
}
