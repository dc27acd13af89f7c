//! X.509 certificates, from MyProxy or from the built-in CA.

pub mod builtin;
mod chain;
mod draft;
mod limited;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod trust;

use std::sync::Arc;

pub(crate) use chain::Signed;
use gatepass_config::Lifetimes;
use gatepass_model::{
    CredentialKind, Lifetime,
    ledger::{Credential, IssuedCertificate, Unfinished},
    time::MINUTE,
};
use gatepass_pkix::{CheckedCsr, to_pem};
use gatepass_proto::Fault;
use limited::ThrowAwayKey;

use crate::{
    BackendError, Backends,
    identity::{Proof, VerifiedUser},
    policy::{ApprovedGateway, GoodStanding, not_offered},
};

#[tonic::async_trait]
pub(crate) trait Ca: Send + Sync {
    /// Adds to `unfinished` each certificate that may exist but is not returned.
    async fn issue(
        &self,
        user: &VerifiedUser,
        order: &Order,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError>;

    /// Succeeds if a request could be served now.
    async fn probe(&self) -> anyhow::Result<()>;

    /// Succeeds if its key can sign. It is no part of the probe, since a lost token must not take the
    /// whole issuer out of service.
    async fn reach_token(&self) -> anyhow::Result<()> {
        Ok(())
    }
}

pub(crate) struct Order {
    pub request: CheckedCsr,
    pub lifetime: Lifetime,
    /// The end of the grant, which the certificate must not outlive.
    pub not_after: Option<i64>,
}

impl Order {
    /// The seconds to ask for. The CA counts them from its own clock, so we leave a minute's margin.
    pub fn lifetime_at(&self, now: i64) -> Result<u32, BackendError> {
        self.lifetime
            .ending_by(self.not_after, now + MINUTE)
            .map(Lifetime::seconds)
            .ok_or(BackendError::TooLate)
    }
}

pub(crate) struct X509 {
    pub backends: Arc<Backends>,
    pub lifetimes: Lifetimes,
}

impl X509 {
    /// The limits are applied again here, whatever the edge told the transactions service.
    pub async fn sign(
        &self,
        proof: Proof<'_>,
        gateway: &ApprovedGateway,
        _: &GoodStanding,
        order: Order,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<IssuedCertificate, Fault> {
        let terms = &gateway.settings.terms;
        let order = Order {
            lifetime: self.lifetimes.grant(Some(order.lifetime), terms.max_lifetime),
            ..order
        };
        let (Signed { chain, leaf, ca }, note) = if terms.proxy_limited {
            (
                self.limited_proxy(proof, order, unfinished).await?,
                " The gateway got a limited proxy.",
            )
        } else {
            (self.ask_ca(proof, &order, unfinished).await?, "")
        };
        let username = match proof {
            Proof::Password(guess) => guess.username(),
            Proof::Verified(user) => user.name(),
        };
        super::log_signed(CredentialKind::X509, username, &gateway.consumer_key, &leaf.serial);
        Ok(IssuedCertificate {
            chain_pem: chain.iter().map(|der| to_pem("CERTIFICATE", der)).collect(),
            credential: Credential {
                subject: leaf.subject.to_string(),
                serial: leaf.serial,
                not_before: leaf.not_before,
                not_after: leaf.not_after,
            },
            gateway_name: gateway.name.clone(),
            detail: format!(
                "Signed by {}.{note}",
                if ca == builtin::ID { builtin::NAME } else { &ca }
            ),
            ca: Some(ca),
        })
    }

    async fn limited_proxy(
        &self,
        proof: Proof<'_>,
        order: Order,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, Fault> {
        let key = tokio::task::spawn_blocking(ThrowAwayKey::new)
            .await
            .map_err(Fault::internal)?
            .map_err(Fault::internal)?;
        let mut signed = self
            .ask_ca(proof, &Order { request: key.request().clone(), ..order }, unfinished)
            .await?;
        let proxy = key.delegate(&signed.chain[0], order.request.key()).map_err(|error| {
            let detail = format!(
                "{} signed serial {}, but no proxy could be made.",
                signed.ca, signed.leaf.serial
            );
            unfinished.push(Unfinished { ca: Some(signed.ca.clone()), detail });
            Fault::internal(error)
        })?;
        signed.chain.insert(0, proxy);
        Ok(signed)
    }

    async fn ask_ca(
        &self,
        proof: Proof<'_>,
        order: &Order,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, Fault> {
        let Backends { passwords, ca, both, .. } = &*self.backends;
        let ca = ca.as_ref().ok_or_else(|| not_offered("X.509 certificates"))?;
        Ok(match (proof, both) {
            (Proof::Password(_), Some(myproxy)) => myproxy.get(proof, order, unfinished).await?,
            (Proof::Password(guess), None) => {
                ca.issue(&guess.verify(&**passwords).await?, order, unfinished).await?
            }
            (Proof::Verified(user), _) => ca.issue(user, order, unfinished).await?,
        })
    }
}
