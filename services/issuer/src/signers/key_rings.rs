//! The keys and files that the sections of clusters and resources name.

use std::{collections::BTreeMap, fmt, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use gatepass_config::{Features, Reloading};
use gatepass_model::{ClusterAccess, ClusterId, CredentialKind, ResourceId};

use super::{known_hosts::KnownHosts, open_keys, resources, signer};
use crate::keys::{Key, KeyRing};

/// What takes a credential. Each has keys of its own.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Target {
    Cluster(ClusterAccess),
    Resource(ResourceId),
}

pub(crate) struct KeyRings {
    keys: BTreeMap<Target, KeyRing>,
    known_hosts: BTreeMap<ClusterId, Reloading<KnownHosts>>,
    id_tokens: Option<Arc<KeyRing>>,
}

impl KeyRings {
    pub fn new(
        Features { clusters, resources, .. }: &Features,
        id_tokens: Option<Arc<KeyRing>>,
    ) -> Result<Self> {
        let known_hosts = KnownHosts::watch(clusters)?;
        let mut this = Self { keys: BTreeMap::new(), known_hosts, id_tokens };
        for access in clusters.accesses() {
            this.keys.insert(Target::Cluster(access.clone()), open_keys(clusters, &access)?);
        }
        for (id, resource) in resources.iter() {
            this.keys.insert(Target::Resource(id.clone()), resources::open_keys(id, resource)?);
        }
        this.keys.iter().try_for_each(|(target, keys)| this.check_unshared(target, keys))?;
        Ok(this)
    }

    pub fn ring(&self, target: &Target) -> Result<&KeyRing> {
        self.keys.get(target).with_context(|| format!("there is no {target}"))
    }

    pub async fn key(&self, target: &Target) -> Result<Key> {
        let keys = self.ring(target)?;
        let key = keys.in_use().await?;
        // The keys may have changed since the start.
        self.check_unshared(target, keys).map(|()| key)
    }

    /// What each cluster must trust. That is absent until each of its tokens has been reached.
    pub fn public_keys(&self) -> impl Iterator<Item = (&ClusterAccess, Option<String>)> {
        self.keys.iter().filter_map(|(target, keys)| {
            let (access, all) =
                (target.access()?, keys.known().into_iter().collect::<Option<Vec<_>>>());
            Some((access, all.and_then(|all| signer(access.kind).ok()?.publish(&all).ok())))
        })
    }

    /// Tries each token that is not known to work. A token logs its own failure.
    pub async fn reach_tokens(&self) {
        join_all(self.keys.values().chain(self.id_tokens.as_deref()).map(KeyRing::reach)).await;
    }

    pub fn known_hosts(&self, id: &ClusterId) -> Option<Arc<KnownHosts>> {
        self.known_hosts.get(id).map(Reloading::get)
    }

    /// Many servers take whatever their key has signed, so only the key keeps two of them apart.
    fn check_unshared(&self, target: &Target, keys: &KeyRing) -> Result<()> {
        let own = keys.known();
        let is_own = |id: &String| own.iter().flatten().any(|key| key.id == *id);
        let shares = |keys: &KeyRing| keys.known().iter().flatten().any(|key| is_own(&key.id));
        ensure!(
            !self.id_tokens.as_deref().is_some_and(shares),
            "{target} has a key that also signs ID tokens; give it a key of its own"
        );
        match self.keys.iter().find(|(other, keys)| *other != target && shares(keys)) {
            Some((other, _)) => {
                bail!("{target} and {other} share a key; give each a key of its own")
            }
            None => Ok(()),
        }
    }
}

impl Target {
    pub fn access(&self) -> Option<&ClusterAccess> {
        if let Self::Cluster(access) = self { Some(access) } else { None }
    }

    pub fn kind(&self) -> CredentialKind {
        self.access().map_or(CredentialKind::Jwt, |access| access.kind)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster(access) => access.fmt(f),
            Self::Resource(id) => write!(f, "the resource {id}"),
        }
    }
}
