//! Sign it. Each kind of credential has a signer, and a check on what that signer gives.

pub(crate) mod clusters;
pub mod id_tokens;
pub mod jwt;
pub mod known_hosts;
mod slurm;
pub mod ssh;
pub mod x509;

use std::sync::Arc;

use anyhow::{Context, Result};
use gatepass_config::{Clusters, SigningKeys};
use gatepass_model::{
    ClusterAccess, ClusterId, ConsumerKey, CredentialKind, Interface, Username, gateway::Terms,
};
use gatepass_proto::{Fault, transactions::RecordCredentialResponse};

use crate::{
    identity::VerifiedUser,
    keys::{Key, KeyRing, PublicKey},
    policy::Admitted,
};

/// A kind of credential for a cluster, which the issuer signs itself.
pub(crate) trait Kind: Sync {
    fn open(&self, keys: &SigningKeys, cluster: &ClusterId) -> Result<KeyRing>;

    /// What the cluster must trust, in the form that it reads.
    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String>;

    /// `public_key` is the gateway's, as it was sent. Not every kind has one.
    fn signer(
        &self,
        key: Key,
        cluster: &ClusterId,
        public_key: &str,
    ) -> Result<Box<dyn Signer>, Fault>;
}

fn kind(interface: Interface) -> &'static dyn Kind {
    match interface {
        Interface::Ssh => &ssh::SshCertificates,
        Interface::Slurm => &slurm::SlurmTokens,
    }
}

pub fn open_keys(clusters: &Clusters, access: &ClusterAccess) -> Result<KeyRing> {
    let keys = clusters.keys_of(access).with_context(|| format!("there is no {access}"))?;
    kind(access.interface)
        .open(keys, &access.cluster)
        .with_context(|| format!("the cluster {}", access.cluster))
}

/// What a cluster must trust, in the form that it reads.
pub async fn publish(clusters: &Clusters, access: &ClusterAccess) -> Result<String> {
    kind(access.interface).publish(&open_keys(clusters, access)?.reach().await?)
}

/// The ledger is in another service's hands until it is signed, so the log has each credential too.
pub(crate) fn log_signed(
    kind: CredentialKind,
    user: &Username,
    gateway: &ConsumerKey,
    serial: &str,
) {
    tracing::info!(
        kind = kind.label(),
        user = &**user,
        gateway = &**gateway,
        serial,
        "signed a credential"
    );
}

/// Makes one credential. It keeps one key for the ledger and for the signature, even if the file
/// changes between them.
#[tonic::async_trait]
pub(crate) trait Signer: Send + Sync {
    /// Whether this kind is safe for an account that the cluster does not refuse.
    fn allows(&self, _: &Username) -> bool {
        true
    }

    /// The fingerprint of the key that it certifies, if it certifies one.
    fn certified_key(&self) -> Option<String> {
        None
    }

    fn describe(&self, username: &Username, terms: &Terms) -> Description;

    async fn sign(&self, recorded: &Recorded) -> Result<String>;

    /// Reads the credential as its user would, and fails unless it says what the ledger says.
    fn check(&self, credential: &str, recorded: &Recorded) -> Result<()>;
}

/// What the ledger should say of a credential.
pub(crate) struct Description {
    pub subject: String,
    pub ca: String,
    pub detail: String,
}

/// A credential that is on the ledger, and has yet to be signed.
pub(crate) struct Recorded {
    pub user: VerifiedUser,
    pub _admitted: Admitted,
    pub gateway: ConsumerKey,
    pub terms: Terms,
    pub entry: RecordCredentialResponse,
}

#[cfg(test)]
impl Recorded {
    fn for_tests(terms: Terms) -> Self {
        Self {
            user: VerifiedUser::for_tests("alice"),
            _admitted: Admitted::for_tests(),
            gateway: "portal".parse().unwrap(),
            terms,
            entry: RecordCredentialResponse {
                entry_id: 42,
                serial: 7,
                not_before: 10,
                not_after: 20,
            },
        }
    }
}
