//! Sign it. Each kind of credential has a signer, and a check on what that signer gives.

pub(crate) mod clusters;
pub mod id_tokens;
pub mod jwt;
pub mod known_hosts;
mod slurm;
pub mod ssh;
pub mod x509;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use gatepass_config::{Clusters, SigningKeys};
use gatepass_model::{ClusterAccess, ClusterId, CredentialKind};
use gatepass_proto::transactions::RecordCredentialResponse;

use crate::{
    keys::{Key, KeyRing, PublicKey},
    policy::{ClusterCredential, Order},
};

/// A kind of credential for a cluster, which the issuer signs itself.
#[tonic::async_trait]
pub(crate) trait Signer: Sync {
    fn open(&self, keys: &SigningKeys, cluster: &ClusterId) -> Result<KeyRing>;

    /// What the cluster must trust, in the form that it reads.
    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String>;

    fn describe(&self, key: &Key, order: &Order<ClusterCredential>) -> Result<Description>;

    async fn sign(&self, recorded: &Recorded) -> Result<String>;

    /// Reads the credential as its user would, and fails unless it says what the ledger says.
    fn check(&self, credential: &str, recorded: &Recorded) -> Result<()>;
}

pub(crate) fn signer(kind: CredentialKind) -> Result<&'static dyn Signer> {
    match kind {
        CredentialKind::Ssh => Ok(&ssh::SshCertificates),
        CredentialKind::Slurm => Ok(&slurm::SlurmTokens),
        CredentialKind::X509 => bail!("X.509 certificates are not for a cluster"),
    }
}

pub fn open_keys(clusters: &Clusters, access: &ClusterAccess) -> Result<KeyRing> {
    let keys = clusters.keys_of(access).with_context(|| format!("there is no {access}"))?;
    signer(access.kind)?
        .open(keys, &access.cluster)
        .with_context(|| format!("the cluster {}", access.cluster))
}

/// What a cluster must trust, in the form that it reads.
pub async fn publish(clusters: &Clusters, access: &ClusterAccess) -> Result<String> {
    signer(access.kind)?.publish(&open_keys(clusters, access)?.reach().await?)
}

/// The ledger is in another service's hands until it is signed, so the log has each credential too.
pub(crate) fn log_signed<A>(kind: CredentialKind, order: &Order<A>, serial: &str) {
    let (user, gateway) = (&**order.account(), &*order.client().consumer_key);
    tracing::info!(kind = kind.label(), user, gateway, serial, "signed a credential");
}

/// What the ledger should say of a credential.
pub(crate) struct Description {
    pub subject: String,
    pub ca: String,
    pub detail: String,
}

/// A credential that is on the ledger, and has yet to be signed.
pub(crate) struct Recorded {
    pub order: Order<ClusterCredential>,
    /// The ledger names this key, so it signs even if the file has changed since.
    pub key: Key,
    pub entry: RecordCredentialResponse,
}

#[cfg(test)]
impl Recorded {
    fn for_tests(
        name: &str,
        key: &Key,
        ssh: Option<(gatepass_ssh::UserKey, gatepass_model::SshTerms)>,
    ) -> Self {
        let lifetime = gatepass_model::Lifetime::from_seconds(10).unwrap();
        let allowed = ClusterCredential {
            access: ClusterAccess::default_ssh(),
            lifetime,
            not_after: None,
            ssh,
            node: None,
        };
        let entry =
            RecordCredentialResponse { entry_id: 42, serial: 7, not_before: 10, not_after: 20 };
        Self { order: Order::for_tests(name, allowed), key: key.clone(), entry }
    }
}
