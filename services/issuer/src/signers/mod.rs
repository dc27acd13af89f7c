//! Sign it. Each kind of credential has a signer, and a check on what that signer gives.

pub mod id_tokens;
pub mod ssh;
pub mod x509;

use gatepass_config::Lifetimes;
use gatepass_model::{ConsumerKey, CredentialKind, Username, gateway::Terms};
use gatepass_proto::{Fault, transactions::RecordCredentialResponse};

use crate::{identity::VerifiedUser, policy::GoodStanding};

/// Makes one credential, of a kind for which the issuer holds the key.
#[tonic::async_trait]
pub(crate) trait Signer: Sync {
    const KIND: CredentialKind;

    /// Fails if the gateway's terms do not allow this kind.
    fn offer(&self, terms: &Terms) -> Result<Offer, Fault>;

    /// Fails for an account that may never have this kind.
    fn check_user(&self, username: &Username) -> Result<(), Fault>;

    async fn sign(&self, recorded: &Recorded) -> anyhow::Result<String>;

    /// Reads the credential as its user would, and fails unless it says what the ledger says.
    fn check(&self, credential: &str, recorded: &Recorded) -> anyhow::Result<()>;
}

/// For how long a signer would sign, and what the ledger should say of the credential.
pub(crate) struct Offer {
    pub lifetimes: Lifetimes,
    pub subject: String,
    pub ca: String,
    pub detail: String,
}

/// A credential that is on the ledger, and has yet to be signed.
pub(crate) struct Recorded {
    pub user: VerifiedUser,
    pub _standing: GoodStanding,
    pub gateway: ConsumerKey,
    pub terms: Terms,
    pub entry: RecordCredentialResponse,
}
