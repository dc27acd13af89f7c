//! The sign-in: record the intent, check the gateway, check the proof, record the result.

use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    issuer::{SignInRequest, sign_in_request},
    transactions::{
        Approval, Claim, CloseAttemptRequest, OpenAttemptRequest, Purpose,
        close_attempt_request::{Abandoned, Authenticated, Outcome, WrongPassword},
        open_attempt_response::{Opened, Result as Opening},
    },
};
use tokio::time::Instant;

use crate::{Issuer, Password, Proof, attempts, ca::Order, proof::VerifiedUser, slots::MAX_WAIT};

impl Issuer {
    pub(crate) async fn sign_in(&self, request: SignInRequest) -> Result<Approval, Fault> {
        let result = self.take_through(request).await;
        self.slots.wake_one();
        result
    }

    async fn take_through(&self, request: SignInRequest) -> Result<Approval, Fault> {
        let SignInRequest { token, page_secret, address, proof } = request;
        let (proof, how) = self.read_proof(proof, &token, &page_secret).await?;
        let claim = Some(Claim { token, page_secret, username: proof.username().to_owned() });
        let proven = matches!(proof, Proof::Verified(_));
        let opening = OpenAttemptRequest { claim: claim.clone(), address, proven };

        let deadline = Instant::now() + MAX_WAIT;
        let (opened, slot) = loop {
            // Taken first, so that an open attempt always means that the CA is being asked.
            let slot = self.slots.take(deadline).await?;
            match self.attempts.client().open_attempt(opening.clone()).await?.into_inner().result {
                Some(Opening::Opened(opened)) => break (opened, slot),
                Some(Opening::Repeated(approval)) => return Ok(approval),
                _ => drop(slot),
            }
            self.slots.wait_for_others(deadline).await?;
        };
        let _lease = self.attempts.hold(&opened.attempt_id);
        let mut unfinished = Vec::new();
        // Boxed, so that the sign-ins which wait for a slot are small.
        let result = Box::pin(self.attempt(&opened, &proof, how, &mut unfinished)).await;
        drop(proof);
        slot.leave(result.as_ref().err()).await;

        let outcome = Some(match &result {
            Ok(outcome) => outcome.clone(),
            Err(fault) if fault.reason == Reason::WrongPassword => {
                Outcome::WrongPassword(WrongPassword {})
            }
            Err(_) => Outcome::Abandoned(Abandoned {}),
        });
        let closing =
            CloseAttemptRequest { attempt_id: opened.attempt_id, claim, outcome, unfinished };
        let close = || async { self.attempts.client().close_attempt(closing.clone()).await };
        // The verdict on a password is told only once it has been counted.
        let approval = attempts::persist(close).await?.approval;
        result?;
        approval.ok_or_else(|| Fault::internal("a sign-in was recorded without an approval"))
    }

    async fn read_proof(
        &self,
        proof: Option<sign_in_request::Proof>,
        token: &str,
        page_secret: &str,
    ) -> Result<(Proof, Authenticated), Fault> {
        match proof {
            Some(sign_in_request::Proof::Password(_)) if !self.features.federation.passwords => {
                Err(Fault::new(Reason::NotOffered, "This site does not take passwords."))
            }
            Some(sign_in_request::Proof::Password(given)) => {
                let how = Authenticated { detail: "By password.".to_owned(), acr: String::new() };
                Ok((Proof::Password(Password::new(&given.username, given.password.into())?), how))
            }
            Some(sign_in_request::Proof::IdToken(given)) => {
                let provider = self.providers.get(&given.provider)?;
                let identity = provider.identify(&given.into(), token, page_secret).await?;
                Ok((Proof::Verified(VerifiedUser::by_id_token(&identity)?), identity.into()))
            }
            None => Err(Fault::invalid("proof", "A sign-in needs a password or an ID token.")),
        }
    }

    async fn attempt(
        &self,
        opened: &Opened,
        proof: &Proof,
        how: Authenticated,
        unfinished: &mut Vec<String>,
    ) -> Result<Outcome, Fault> {
        let gateway = match opened.purpose() {
            Purpose::Account => None,
            _ => Some(self.approved_gateway(&opened.consumer_key).await?),
        };
        if let Some(gateway) =
            gateway.filter(|_| opened.purpose() == Purpose::Oauth1 && !opened.suspended)
        {
            let request = CheckedCsr::from_der(opened.certificate_request.clone())
                .map_err(Fault::internal)?;
            let order = Order { request, lifetime: opened.lifetime_seconds, not_after: None };
            let mut issued = self.fill(order, proof, gateway, unfinished).await?;
            issued.detail = format!("{} {}", issued.detail, how.detail);
            return Ok(Outcome::Issued(issued));
        }
        if let Proof::Password(password) = proof {
            self.ca.check_password(password).await?;
        }
        Ok(Outcome::Authenticated(how))
    }
}
