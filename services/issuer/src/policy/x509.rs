//! How long an X.509 certificate may last, and whether it is a full one.

use gatepass_model::{Lifetime, Permission, grant::GrantError, time::MINUTE};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{Fault, Reason};

use super::{Approval, Policy, Request};
use crate::{error::BackendError, seals::CheckedGrant};

pub(crate) struct X509Request {
    pub request: CheckedCsr,
    pub lifetime: Lifetime,
}

pub(crate) struct Certificate {
    pub from_ca: CaRequest,
    /// The client gets a limited proxy in its place.
    pub is_limited: bool,
}

pub(crate) struct CaRequest {
    pub request: CheckedCsr,
    pub lifetime: Lifetime,
    /// The end of the grant, which the certificate must not outlive.
    pub not_after: Option<i64>,
}

impl CaRequest {
    /// The seconds to ask for. The CA counts them from its own clock, so we leave a minute's margin.
    pub fn lifetime_at(&self, now: i64) -> Result<u32, BackendError> {
        self.lifetime
            .ending_by(self.not_after, now + MINUTE)
            .map(Lifetime::seconds)
            .ok_or(BackendError::TooLate)
    }
}

impl Request for X509Request {
    type Allowed = Certificate;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<Certificate, Fault> {
        let Approval { grant, terms, renewal_end, .. } = approval;
        if grant.as_ref().is_some_and(|grant| !grant.token_scope().has(&Permission::X509)) {
            return Err(GrantError::Lacks(Permission::X509).into());
        }
        if !terms.allows(&Permission::X509) {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "A confined gateway gets no X.509 certificate.",
            ));
        }
        // A CA is asked with the approver's proof, and so would name them.
        if approval.run_as.is_some() {
            return Err(Fault::new(
                Reason::ScopeMissing,
                "A shared account gets no X.509 certificate.",
            ));
        }
        let approved = self.lifetime.within(grant.as_ref().and_then(CheckedGrant::max_lifetime));
        let lifetime = policy.features.lifetimes.grant(Some(approved), terms.max_lifetime);
        let from_ca = CaRequest { request: self.request, lifetime, not_after: *renewal_end };
        Ok(Certificate { from_ca, is_limited: terms.proxy_limited })
    }
}
