//! What a personal grant's certificates are tied to.

use gatepass_model::{Lifetime, Permission, gateway::Terms, grant::Grant, time::DAY};
use gatepass_proto::{Fault, Reason};

use super::{ApprovedGateway, Policy};

impl Policy {
    /// The terms of one credential. `key` is the fingerprint of the key that it would certify.
    pub fn terms_for(
        &self,
        grant: &Grant,
        gateway: &ApprovedGateway,
        key: Option<&str>,
    ) -> Result<Terms, Fault> {
        let mut terms = gateway.settings.terms.clone();
        let Some(binding) = &grant.binding else { return Ok(terms) };
        if !grant.scope.has(Permission::OfflineAccess) {
            // Its certificates outlive it, so this is what holds it to the rules on long grants.
            terms.max_lifetime =
                Lifetime::from_seconds(DAY).map(|day| day.within(terms.max_lifetime));
        }
        if key != Some(&binding.fingerprint) {
            return Err(Fault::new(Reason::NotOffered, "This grant is tied to another key."));
        }
        // Staff may have made either rule since the grant was approved.
        let needs_network = self
            .features
            .personal
            .as_ref()
            .is_none_or(|config| config.needs_network(grant.expires_at - grant.created_at));
        binding
            .narrow(terms)
            .filter(|_| binding.source_network.is_some() || !needs_network)
            .ok_or_else(|| {
                Fault::new(
                    Reason::GrantInvalid,
                    "This grant no longer meets the site's rules on source networks.",
                )
            })
    }
}
