//! What the issuer publishes.

use std::sync::Arc;

use gatepass_config::{Clusters, HostPort};
use gatepass_model::{ClusterAccess, oauth2::TokenSecret};
use gatepass_proto::{
    Fault,
    convert::or_empty,
    issuer::{self as pb, key_service_server::KeyService},
};
use gatepass_ssh::cluster_list::{self, Listing, Statement, known_hosts_digest};

use super::credential::cannot_sign;
use crate::{
    seals::{CheckedGrant, Presented, Seals},
    signers::{
        id_tokens::IdTokens,
        jwt,
        key_rings::{KeyRings, Target},
    },
};

/// The keys that the issuer holds itself.
pub(crate) struct Keys {
    /// Absent if OAuth 2 is off.
    pub id_tokens: Option<IdTokens>,
    pub rings: KeyRings,
    pub config: Clusters,
    pub seals: Arc<Seals>,
    pub offer: pb::GetOfferResponse,
}

gatepass_rpc::serve!(KeyService for Keys {
    get_keys: GetKeysRequest -> GetKeysResponse,
    get_offer: GetOfferRequest -> GetOfferResponse,
    get_resource_keys: GetResourceKeysRequest -> GetResourceKeysResponse,
    list_clusters: ListClustersRequest -> ListClustersResponse,
});

impl Keys {
    /// Gives a computer's public key for the list of clusters and, for a refresh token, a signature on that.
    pub(super) fn sign_clusters(
        &self,
        grant: &CheckedGrant,
        presented: Presented<'_>,
        nonce: &str,
    ) -> Result<(String, String), Fault> {
        let Some(key) = grant.clusters_key().map_err(Fault::internal)? else {
            return Ok(Default::default());
        };
        let signature = match presented {
            Presented::RefreshToken(token) => {
                self.describe_clusters(&token.secret, nonce).sign(&key)
            }
            _ => String::new(),
        };
        Ok((cluster_list::public_key(&key), signature))
    }

    /// What `list_clusters` would give now.
    fn describe_clusters(&self, refresh_token: &TokenSecret, nonce: &str) -> Statement {
        let (mut statement, no_hosts) =
            (Statement::new(refresh_token, nonce), known_hosts_digest(&[]));
        for (id, cluster) in self.config.iter() {
            let known_hosts = self.rings.known_hosts(id);
            statement.add(&Listing {
                id,
                takes_ssh: cluster.ssh.is_some(),
                hosts: &cluster.hosts.iter().map(HostPort::short).collect::<Vec<_>>(),
                jump: cluster.jump.as_deref().unwrap_or(""),
                known_hosts: known_hosts.as_ref().map_or(&no_hosts, |file| &file.digest),
            });
        }
        statement
    }
}

#[expect(clippy::unused_async, reason = "they are gRPC methods")]
impl Keys {
    async fn get_offer(&self, _: pb::GetOfferRequest) -> Result<pb::GetOfferResponse, Fault> {
        Ok(self.offer)
    }

    async fn get_keys(&self, _: pb::GetKeysRequest) -> Result<pb::GetKeysResponse, Fault> {
        let ssh =
            self.rings.public_keys().find(|(access, _)| **access == ClusterAccess::default_ssh());
        // A token that is away logs that itself, and must not keep the other keys from anyone.
        let jwks = match &self.id_tokens {
            Some(tokens) => tokens.jwks().await.unwrap_or_default(),
            None => String::new(),
        };
        Ok(pb::GetKeysResponse {
            jwks,
            ssh_ca_key: or_empty(ssh.and_then(|(_, lines)| lines)),
            checkpoint_keys: self.seals.keys().map_or_else(Vec::new, |keys| keys.checkpoint_keys()),
        })
    }

    async fn get_resource_keys(
        &self,
        request: pb::GetResourceKeysRequest,
    ) -> Result<pb::GetResourceKeysResponse, Fault> {
        let keys =
            self.rings.ring(&Target::Resource(request.resource.parse()?)).map_err(cannot_sign)?;
        let keys: Option<Vec<_>> = keys.known().into_iter().collect();
        let keys = keys.ok_or_else(|| Fault::unavailable("a resource's key is away"))?;
        Ok(pb::GetResourceKeysResponse { jwks: jwt::jwks(&keys).map_err(cannot_sign)? })
    }

    async fn list_clusters(
        &self,
        request: pb::ListClustersRequest,
    ) -> Result<pb::ListClustersResponse, Fault> {
        let clusters = self.config.iter().map(|(id, cluster)| {
            let known_hosts = self.rings.known_hosts(id);
            let wanted = known_hosts.as_ref().filter(|_| !request.omit_known_hosts);
            pb::Cluster {
                id: id.to_string(),
                name: or_empty(cluster.name.as_ref()),
                hosts: cluster.hosts.iter().map(HostPort::short).collect(),
                jump: or_empty(cluster.jump.as_ref()),
                known_hosts: wanted.map_or_else(Vec::new, |file| file.lines.clone()),
                known_hosts_digest: known_hosts.map_or_else(Vec::new, |file| file.digest.clone()),
                public_keys: self
                    .rings
                    .public_keys()
                    .filter(|(access, _)| access.cluster == *id)
                    .map(|(access, public)| pb::ClusterKey {
                        kind: access.kind.to_string(),
                        public: or_empty(public),
                    })
                    .collect(),
            }
        });
        Ok(pb::ListClustersResponse { clusters: clusters.collect() })
    }
}
