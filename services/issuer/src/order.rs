//! From a gateway's certificate request to the chain that it may have.

use gatepass_pkix::to_pem;
use gatepass_proto::{Fault, registry::LookupResponse, transactions::IssuedCertificate};

use crate::{
    Issuer, Proof,
    ca::{Order, limited::ThrowAwayKey},
};

impl Issuer {
    /// The limits are applied again here, whatever the edge told the transactions service.
    pub(crate) async fn fill(
        &self,
        order: Order,
        proof: &Proof,
        gateway: LookupResponse,
        unfinished: &mut Vec<String>,
    ) -> Result<IssuedCertificate, Fault> {
        let settings = gateway.settings.unwrap_or_default();
        let order = Order {
            lifetime: self.features.lifetimes.grant(order.lifetime, settings.max_lifetime_seconds),
            ..order
        };
        let (signed, note) = if settings.proxy_limited {
            let key = tokio::task::spawn_blocking(ThrowAwayKey::new)
                .await
                .map_err(Fault::internal)?
                .map_err(Fault::internal)?;
            let ours = Order { request: key.request().clone(), ..order };
            let mut signed = self.ca.issue(proof, &ours, unfinished).await?;
            match key.delegate(&signed.chain[0], order.request.key()) {
                Ok(proxy) => signed.chain.insert(0, proxy),
                Err(error) => {
                    unfinished.push(format!(
                        "{} signed serial {}, but no proxy could be made.",
                        signed.ca, signed.leaf.serial
                    ));
                    return Err(Fault::internal(error));
                }
            }
            (signed, " The gateway got a limited proxy.")
        } else {
            (self.ca.issue(proof, &order, unfinished).await?, "")
        };
        Ok(IssuedCertificate {
            chain_pem: signed.chain.iter().map(|der| to_pem("CERTIFICATE", der)).collect(),
            subject: signed.leaf.subject.to_string(),
            serial: signed.leaf.serial,
            not_before: signed.leaf.not_before,
            not_after: signed.leaf.not_after,
            gateway_name: gateway.name,
            detail: format!("Signed by {}.{note}", signed.ca),
        })
    }
}
