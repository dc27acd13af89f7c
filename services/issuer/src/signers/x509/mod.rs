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
use gatepass_model::{
    CredentialKind,
    ledger::{Credential, IssuedCertificate, Unfinished},
};
use gatepass_pkix::to_pem;
use gatepass_proto::Fault;
use limited::ThrowAwayKey;

pub(crate) use crate::policy::CaRequest;
use crate::{
    error::BackendError,
    identity::{Passwords, Proof, VerifiedUser},
    policy::{Certificate, Order, not_offered},
    sequence::Guess,
};

#[tonic::async_trait]
pub(crate) trait Ca: Send + Sync {
    /// Adds to `unfinished` each certificate that may exist but is not returned.
    async fn issue(
        &self,
        user: &VerifiedUser,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError>;

    /// Checks a password, and then issues.
    async fn issue_for_password(
        &self,
        guess: &Guess,
        passwords: &Passwords,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, BackendError> {
        self.issue(&VerifiedUser::by_password(guess, passwords).await?, order, unfinished).await
    }

    fn use_of_password(&self) -> PasswordUse {
        PasswordUse::None
    }

    /// Succeeds if a request could be served now.
    async fn probe(&self) -> anyhow::Result<()>;

    /// Succeeds if its key can sign. It is no part of the probe, since a lost token must not take the
    /// whole issuer out of service.
    async fn reach_token(&self) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Whether a CA wants to see a password that has been checked already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PasswordUse {
    None,
    Preferred,
    Needed,
}

pub(crate) struct X509 {
    pub ca: Option<Arc<dyn Ca>>,
    pub passwords: Arc<Passwords>,
}

impl X509 {
    pub async fn sign(
        &self,
        order: &Order<Certificate>,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<IssuedCertificate, Fault> {
        let (proof, request) = (order.proof(), &order.from_ca);
        let (Signed { chain, leaf, ca }, note) = if order.is_limited {
            (
                self.limited_proxy(proof, request, unfinished).await?,
                " The gateway got a limited proxy.",
            )
        } else {
            (self.ask_ca(proof, request, unfinished).await?, "")
        };
        super::log_signed(CredentialKind::X509, order, &leaf.serial);
        Ok(IssuedCertificate {
            chain_pem: chain.iter().map(|der| to_pem("CERTIFICATE", der)).collect(),
            credential: Credential {
                subject: leaf.subject.to_string(),
                serial: leaf.serial,
                not_before: leaf.not_before,
                not_after: leaf.not_after,
            },
            gateway_name: order.client().name.clone(),
            detail: format!(
                "Signed by {}.{note}",
                if ca == builtin::ID { builtin::NAME } else { &ca }
            ),
            ca: Some(ca),
        })
    }

    async fn limited_proxy(
        &self,
        proof: &Proof,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, Fault> {
        let key = tokio::task::spawn_blocking(ThrowAwayKey::new)
            .await
            .map_err(Fault::internal)?
            .map_err(Fault::internal)?;
        let mut signed = self
            .ask_ca(proof, &CaRequest { request: key.request().clone(), ..*order }, unfinished)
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
        proof: &Proof,
        order: &CaRequest,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Signed, Fault> {
        let ca = self.ca.as_ref().ok_or_else(|| not_offered("X.509 certificates"))?;
        Ok(match proof {
            Proof::Password(guess) => {
                ca.issue_for_password(guess, &self.passwords, order, unfinished).await?
            }
            Proof::Verified(user) => ca.issue(user, order, unfinished).await?,
        })
    }
}
