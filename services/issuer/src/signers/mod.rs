//! Sign it. Each kind of credential has a signer, and a check on what that signer gives.

pub mod id_tokens;
pub mod jwt;
pub(crate) mod key_rings;
pub mod known_hosts;
pub mod resources;
mod slurm;
pub mod ssh;
pub mod x509;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use gatepass_config::{Clusters, SigningKeys};
use gatepass_model::{ClusterAccess, ClusterId, CredentialKind, Lifetime};
use gatepass_proto::transactions::RecordCredentialResponse;
use key_rings::Target;

use crate::{
    keys::{Key, KeyRing, PublicKey},
    policy::{ClusterCredential, Order},
};

/// A kind of credential that the issuer signs itself.
#[tonic::async_trait]
pub(crate) trait Signer<A = ClusterCredential>: Sync {
    fn describe(&self, key: &Key, order: &Order<A>) -> Result<Description>;

    async fn sign(&self, recorded: &Recorded<A>) -> Result<String>;

    /// Reads the credential as its user would, and fails unless it says what the ledger says.
    fn check(&self, credential: &str, recorded: &Recorded<A>) -> Result<()>;
}

/// One for a cluster.
pub(crate) trait ClusterSigner: Signer {
    fn open(&self, keys: &SigningKeys, cluster: &ClusterId) -> Result<KeyRing>;

    /// What the cluster must trust, in the form that it reads.
    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String>;
}

/// What policy has allowed, as far as every such credential has it.
pub(crate) trait Signable: Send + Sync + 'static {
    fn signer(&self) -> Result<&'static dyn Signer<Self>>;

    fn target(&self) -> Target;

    /// For how long it is, and the time that it must not outlast.
    fn life(&self) -> (Lifetime, Option<i64>);
}

impl Signable for ClusterCredential {
    fn signer(&self) -> Result<&'static dyn Signer> {
        Ok(signer(self.access.kind)?)
    }

    fn target(&self) -> Target {
        Target::Cluster(self.access.clone())
    }

    fn life(&self) -> (Lifetime, Option<i64>) {
        (self.lifetime, self.not_after)
    }
}

pub(crate) fn signer(kind: CredentialKind) -> Result<&'static dyn ClusterSigner> {
    match kind {
        CredentialKind::Ssh => Ok(&ssh::SshCertificates),
        CredentialKind::Slurm => Ok(&slurm::SlurmTokens),
        CredentialKind::X509 | CredentialKind::Jwt => {
            bail!("{} are not for a cluster", kind.plural())
        }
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
    let person = order.person().map(|name| &**name);
    tracing::info!(kind = kind.label(), user, person, gateway, serial, "signed a credential");
}

/// What the ledger should say of a credential.
pub(crate) struct Description {
    pub subject: String,
    pub ca: String,
    pub detail: String,
}

/// A credential that is on the ledger, and has yet to be signed.
pub(crate) struct Recorded<A = ClusterCredential> {
    pub order: Order<A>,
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
        let lifetime = Lifetime::from_seconds(10).unwrap();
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
