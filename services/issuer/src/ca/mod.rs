//! The X.509 back ends, behind one trait.

pub mod builtin;
mod chain;
mod error;
pub(crate) mod limited;
pub mod myproxy;
#[cfg(test)]
mod testing;
mod trust;
mod x509;

pub use chain::ChainError;
pub use error::{CaError, Expired, RetrieverRefusal};
use gatepass_model::time::MINUTE;
use gatepass_pkix::{CertificateSummary, CheckedCsr};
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
    /// The lifetime in seconds, which is at least 1 and within the site's limit.
    pub lifetime: u32,
    /// The end of the grant, which the certificate must not outlive.
    pub not_after: Option<i64>,
}

impl Order {
    /// The seconds to ask for. The CA counts them from its own clock, so we leave a minute's margin.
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
    /// The leaf comes first.
    pub chain: Vec<CertificateDer<'static>>,
    pub leaf: CertificateSummary,
    /// Who signed, for the ledger.
    pub ca: String,
}
