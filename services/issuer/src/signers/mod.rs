//! Sign it. Each kind of credential has a signer, and a check on what that signer gives.

pub(crate) mod clusters;
pub(crate) mod id_tokens;
pub mod jwt;
mod known_hosts;
mod slurm;
pub mod ssh;
pub mod x509;

use anyhow::Result;
use gatepass_config::Cluster;
use gatepass_model::{ClusterId, ConsumerKey, Interface, Username, gateway::Terms};
use gatepass_proto::{Fault, transactions::RecordCredentialResponse};

use crate::{identity::VerifiedUser, policy::Admitted};

/// The key, which the issuer holds, for one interface of one cluster.
pub(crate) trait ClusterKey: Send + Sync {
    /// What the cluster must trust, in the form that it reads.
    fn public(&self) -> String;

    /// Names each key in [`Self::public`].
    fn ids(&self) -> Vec<String>;

    /// `public_key` is the gateway's, as it was sent. Not every kind has one.
    fn signer(&self, public_key: &str) -> Result<Box<dyn Signer>, Fault>;
}

/// There is none if the cluster lacks this interface.
fn open_key(
    id: &ClusterId,
    cluster: &Cluster,
    interface: Interface,
) -> Option<Result<Box<dyn ClusterKey>>> {
    Some(match interface {
        Interface::Ssh => ssh::SshCa::new(cluster.ssh.as_ref()?).map(|key| Box::new(key) as _),
        Interface::Slurm => {
            slurm::SlurmKeys::new(id, cluster.slurm.as_ref()?).map(|key| Box::new(key) as _)
        }
    })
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
