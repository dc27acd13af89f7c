//! The files that the clusters' sections name.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use gatepass_config::{Clusters, Reloading};
use gatepass_model::{ClusterAccess, ClusterId};
use gatepass_proto::Fault;

use super::{ClusterKey, Signer, jwt::KeyFile, known_hosts, open_key};
use crate::policy::not_offered;

pub(crate) struct ClusterKeys {
    keys: BTreeMap<ClusterAccess, Box<dyn ClusterKey>>,
    known_hosts: BTreeMap<ClusterId, Reloading<Vec<String>>>,
    id_tokens: Option<KeyFile>,
}

impl ClusterKeys {
    pub fn new(clusters: &Clusters, id_tokens: Option<KeyFile>) -> Result<Self> {
        let mut this = Self { keys: BTreeMap::new(), known_hosts: BTreeMap::new(), id_tokens };
        for (id, cluster) in clusters.iter() {
            let context = || format!("the cluster {id}");
            for interface in cluster.interfaces() {
                let key = open_key(id, cluster, interface).transpose().with_context(context)?;
                this.keys
                    .extend(key.map(|key| (ClusterAccess { cluster: id.clone(), interface }, key)));
            }
            if let Some(path) = &cluster.known_hosts {
                let (path, hosts) = (path.to_path_buf(), cluster.hosts.clone());
                let lines =
                    Reloading::new(vec![path.clone()], move || known_hosts::read(&path, &hosts));
                this.known_hosts.insert(id.clone(), lines.with_context(context)?);
            }
        }
        this.keys.iter().try_for_each(|(access, key)| this.check_unshared(access, &**key))?;
        Ok(this)
    }

    pub fn signer(
        &self,
        access: &ClusterAccess,
        public_key: &str,
    ) -> Result<Box<dyn Signer>, Fault> {
        let ClusterAccess { cluster, interface } = access;
        let absent = || {
            not_offered(&format!("{} for the cluster {cluster}", interface.credential().plural()))
        };
        let key = self.keys.get(access).ok_or_else(absent)?;
        // The files may have changed since the start.
        self.check_unshared(access, &**key).map_err(Fault::unavailable)?;
        key.signer(public_key)
    }

    pub fn public_keys(&self) -> impl Iterator<Item = (&ClusterAccess, String)> {
        self.keys.iter().map(|(access, key)| (access, key.public()))
    }

    pub fn known_hosts(&self, id: &ClusterId) -> Vec<String> {
        self.known_hosts.get(id).map_or_else(Vec::new, |lines| lines.get().to_vec())
    }

    /// A cluster takes whatever its key has signed, so only the key keeps two clusters apart.
    fn check_unshared(&self, access: &ClusterAccess, key: &dyn ClusterKey) -> Result<()> {
        let own = key.ids();
        let shares = |ids: &[String]| ids.iter().any(|id| own.contains(id));
        ensure!(
            !self.id_tokens.as_ref().is_some_and(|keys| shares(&keys.get().ids)),
            "{access} has a key that also signs ID tokens; give it a key of its own"
        );
        match self.keys.iter().find(|(other, key)| *other != access && shares(&key.ids())) {
            Some((other, _)) => {
                bail!("{access} and {other} share a key; give each a key of its own")
            }
            None => Ok(()),
        }
    }
}
