//! The keys and files that the clusters' sections name.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use gatepass_config::{Clusters, Reloading};
use gatepass_model::{ClusterAccess, ClusterId};

use super::{known_hosts::KnownHosts, open_keys, signer};
use crate::keys::{Key, KeyRing};

pub(crate) struct ClusterKeys {
    keys: BTreeMap<ClusterAccess, KeyRing>,
    known_hosts: BTreeMap<ClusterId, Reloading<KnownHosts>>,
    id_tokens: Option<Arc<KeyRing>>,
}

impl ClusterKeys {
    pub fn new(clusters: &Clusters, id_tokens: Option<Arc<KeyRing>>) -> Result<Self> {
        let known_hosts = KnownHosts::watch(clusters)?;
        let mut this = Self { keys: BTreeMap::new(), known_hosts, id_tokens };
        for access in clusters.accesses() {
            this.keys.insert(access.clone(), open_keys(clusters, &access)?);
        }
        this.keys.iter().try_for_each(|(access, keys)| this.check_unshared(access, keys))?;
        Ok(this)
    }

    pub async fn key(&self, access: &ClusterAccess) -> Result<Key> {
        let keys = self.keys.get(access).with_context(|| format!("there is no {access}"))?;
        let key = keys.in_use().await?;
        // The keys may have changed since the start.
        self.check_unshared(access, keys).map(|()| key)
    }

    /// What each cluster must trust. That is absent until each of its tokens has been reached.
    pub fn public_keys(&self) -> impl Iterator<Item = (&ClusterAccess, Option<String>)> {
        self.keys.iter().map(|(access, keys)| {
            let all: Option<Vec<_>> = keys.known().into_iter().collect();
            (access, all.and_then(|all| signer(access.kind).ok()?.publish(&all).ok()))
        })
    }

    pub fn accesses(&self) -> impl Iterator<Item = &ClusterAccess> {
        self.keys.keys()
    }

    /// Tries each token that is not known to work. A token logs its own failure.
    pub async fn reach_tokens(&self) {
        join_all(self.keys.values().chain(self.id_tokens.as_deref()).map(KeyRing::reach)).await;
    }

    pub fn known_hosts(&self, id: &ClusterId) -> Option<Arc<KnownHosts>> {
        self.known_hosts.get(id).map(Reloading::get)
    }

    /// A cluster takes whatever its key has signed, so only the key keeps two clusters apart.
    fn check_unshared(&self, access: &ClusterAccess, keys: &KeyRing) -> Result<()> {
        let own = keys.known();
        let is_own = |id: &String| own.iter().flatten().any(|key| key.id == *id);
        let shares = |keys: &KeyRing| keys.known().iter().flatten().any(|key| is_own(&key.id));
        ensure!(
            !self.id_tokens.as_deref().is_some_and(shares),
            "{access} has a key that also signs ID tokens; give it a key of its own"
        );
        match self.keys.iter().find(|(other, keys)| *other != access && shares(keys)) {
            Some((other, _)) => {
                bail!("{access} and {other} share a key; give each a key of its own")
            }
            None => Ok(()),
        }
    }
}
