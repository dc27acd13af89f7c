//! One thing that a client may do with a grant.

use std::{fmt, str::FromStr};

use crate::{
    ClusterAccess, ClusterId, CredentialKind, Invalid, Path, ResourceId, labels::labelled_enum,
};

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
    /// Storage or an API, which takes a JWT.
    Service(ResourceId),
    Grant,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    ReadName,
    ReadProfile,
    ReadEmail,
    Get(CredentialKind),
    Storage(Storage),
    /// One of the scopes that the site lists for an API.
    Call(String),
    /// The service may trade its token for a login to this cluster.
    LogIn(ClusterId),
    Renew,
}

labelled_enum! {
    /// The scopes of the WLCG's profile for tokens.
    pub enum Storage as "scope" {
        Read = "storage.read",
        Create = "storage.create",
        Modify = "storage.modify",
    }
}

impl Action {
    fn implies(&self, other: &Self) -> bool {
        self == other
            || (self, other) == (&Self::Storage(Storage::Modify), &Self::Storage(Storage::Create))
    }
}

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
        let reaches = |own: &Path| other.path.as_ref().is_some_and(|path| own.contains(path));
        self.resource == other.resource
            && self.action.implies(&other.action)
            && self.path.as_ref().is_none_or(reaches)
    }

    /// The part of this that `allowed` has too.
    pub fn within(&self, allowed: &Self) -> Option<Self> {
        let path = match (&self.path, &allowed.path) {
            (Some(own), Some(allowed)) => Some(own.within(allowed)?),
            (own, allowed) => own.clone().or_else(|| allowed.clone()),
        };
        let is_alike = self.resource == allowed.resource && allowed.action.implies(&self.action);
        is_alike.then(|| Self { path, ..self.clone() })
    }

    /// Reads a name as a service's own scopes have it, such as `storage.read:/data`.
    pub fn of_service(id: &ResourceId, name: &str) -> Result<Self, Invalid> {
        let resource = Resource::Service(id.clone());
        if !name.starts_with("storage.") {
            return Ok(Self::whole(resource, Action::Call(name.to_owned())));
        }
        let (action, path) = name.split_once(':').map_or((name, None), |(a, b)| (a, Some(b)));
        let path = path.map(str::parse).transpose()?;
        Ok(Self { resource, action: Action::Storage(action.parse()?), path })
    }

    pub fn to_log_in(id: &ResourceId, cluster: &ClusterId) -> Self {
        Self::whole(Resource::Service(id.clone()), Action::LogIn(cluster.clone()))
    }

    /// Its name in a service's token. Returns `None` if no token names it.
    pub fn name_in_token(&self) -> Option<String> {
        match (&self.action, &self.path) {
            (Action::Storage(action), Some(path)) => Some(format!("{action}:{path}")),
            (Action::Storage(action), None) => Some(action.to_string()),
            (Action::Call(name), _) => Some(name.clone()),
            _ => None,
        }
    }

    pub fn service(&self) -> Option<&ResourceId> {
        if let Resource::Service(id) = &self.resource { Some(id) } else { None }
    }

    pub fn cluster(&self) -> Option<&ClusterId> {
        if let Resource::Cluster(id) = &self.resource { Some(id) } else { None }
    }

    /// Its cluster, or the one to which it lets a service log in.
    pub(crate) fn reaches(&self) -> Option<&ClusterId> {
        if let Action::LogIn(id) = &self.action { Some(id) } else { self.cluster() }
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
            Action::Storage(_) | Action::Call(_) | Action::LogIn(_) => "tokens",
        };
        if let Some(id) = self.service() {
            return format!("{what} for {id}");
        }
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

/// Services may share their names for scopes, so a grant keeps each as `jwt:SERVICE:NAME`.
impl FromStr for Permission {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        match name.splitn(3, ':').collect::<Vec<_>>()[..] {
            ["jwt", id, name] => Self::of_service(&id.parse()?, name),
            ["login", id, cluster] => Ok(Self::to_log_in(&id.parse()?, &cluster.parse()?)),
            _ => match NAMED.into_iter().find(|(_, own)| *own == name) {
                Some((named, _)) => Ok(named),
                None => name.parse::<ClusterAccess>().map(Into::into),
            },
        }
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.resource, &self.action) {
            (Resource::Cluster(cluster), &Action::Get(kind)) => {
                ClusterAccess { cluster: cluster.clone(), kind }.fmt(f)
            }
            (Resource::Service(id), Action::LogIn(cluster)) => write!(f, "login:{id}:{cluster}"),
            (Resource::Service(id), _) => {
                write!(f, "jwt:{id}:{}", self.name_in_token().unwrap_or_default())
            }
            _ => NAMED
                .iter()
                .filter(|(it, _)| it == self)
                .try_for_each(|(_, name)| f.write_str(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_implies_what_is_below_it_and_nothing_beside_it() {
        let named = |name: &str| format!("jwt:a:storage.{name}").parse::<Permission>().unwrap();
        let implies = |name: &&str| named("modify:/a").implies(&named(name));
        assert!(["modify:/a", "modify://a/./b/", "create:/a/b"].iter().all(implies));
        assert!(!["modify", "modify:/", "modify:/ab", "modify:/A", "read:/a"].iter().any(implies));
        assert!(!named("create:/a").implies(&named("modify:/a")));
        assert!(!named("read:/").implies(&"jwt:b:storage.read:/".parse().unwrap()));
    }

    #[test]
    fn a_services_permission_reads_back_as_it_is_stored() {
        for name in ["jwt:a:storage.read:/Data/{user}", "jwt:a:Jobs:read", "login:a:alpine"] {
            assert_eq!(name.parse::<Permission>().unwrap().to_string(), name);
        }
    }
}
