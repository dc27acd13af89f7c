//! The X.509 back ends, behind one trait.

pub mod builtin;
mod chain;
pub(crate) mod limited;
pub mod myproxy;
mod trust;
mod x509;

pub use chain::ChainError;
use gatepass_model::time::MINUTE;
use gatepass_pkix::{CertificateSummary, CheckedCsr};
use gatepass_proto::{Fault, Reason};
use rustls::pki_types::CertificateDer;

use crate::{Password, Proof};

#[tonic::async_trait]
pub trait Ca: Send + Sync {
    /// Checks a password, and issues nothing.
    async fn check_password(&self, password: &Password) -> Result<(), CaError>;

    /// Adds a sentence to `unfinished` for each certificate that may exist but is not returned.
    async fn issue(
        &self,
        proof: &Proof,
        order: &Order,
        unfinished: &mut Vec<String>,
    ) -> Result<Signed, CaError>;

    /// Succeeds if a request could be served now.
    async fn probe(&self) -> anyhow::Result<()>;
}

pub struct Order {
    pub request: CheckedCsr,
    /// In seconds: 1 or more, and within the site's limit.
    pub lifetime: u32,
    /// The end of the grant, which the certificate must not outlive.
    pub not_after: Option<i64>,
}

impl Order {
    /// The seconds to ask for. The CA counts them from its own clock, so the end keeps a margin.
    fn lifetime_at(&self, now: i64) -> Result<u32, CaError> {
        let left = self.not_after.map_or(i64::MAX, |end| end - now - MINUTE);
        u32::try_from(left.min(self.lifetime.into()))
            .ok()
            .filter(|&seconds| seconds > 0)
            .ok_or(CaError::TooLate)
    }
}

/// A chain that has passed the checks in [`chain`].
#[derive(Debug)]
pub struct Signed {
    /// Leaf first.
    pub chain: Vec<CertificateDer<'static>>,
    pub leaf: CertificateSummary,
    /// Who signed, for the ledger.
    pub ca: String,
}

/// Sorted by whose fault it is. Only the last two are reasons to try another server.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CaError {
    /// Or there is no such user.
    #[error("the name or password is wrong")]
    WrongPassword,
    #[error("it will not issue without a password: {0}")]
    Declined(String),
    #[error("the grant is in its last minute")]
    TooLate,
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Misbehaved(String),
}

impl From<CaError> for Fault {
    fn from(error: CaError) -> Self {
        let (reason, message) = match &error {
            CaError::WrongPassword => {
                (Reason::WrongPassword, "The user name or password is not right.")
            }
            CaError::TooLate => (
                Reason::GrantInvalid,
                "This grant has expired. The user must approve a new request.",
            ),
            CaError::Declined(_) => {
                tracing::warn!(%error, "the CA declined");
                (
                    Reason::NotOffered,
                    "The certificate authority will not issue for this account. It may not exist there: ask this site's support.",
                )
            }
            CaError::Unreachable(_) => (
                Reason::CaUnreachable,
                "The certificate authority is not answering. Please try again in a moment.",
            ),
            CaError::Misbehaved(_) => (
                Reason::CaMisbehaved,
                "The certificate authority is not working properly. Please try again in a moment.",
            ),
        };
        Self::new(reason, message)
    }
}
