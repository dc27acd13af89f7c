//! A user's sign-in: its attempt is opened, its steps are taken, and its end is recorded.

mod steps;

use std::sync::Arc;

use gatepass_model::{
    ledger::{IssuedCertificate, Unfinished},
    sign_in::{Authentication, SignInMethod},
};
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    issuer::{self as pb, issuer_service_server::IssuerService, sign_in_request::Proof as Given},
    transactions::{
        self,
        close_attempt_request::{Abandoned, Outcome, Refused, WrongPassword},
    },
};
use steps::End;

use crate::{
    directory::AccountRefused,
    error::BackendError,
    identity::{Provider, Providers, VerifiedUser},
    policy::Policy,
    seals::Seals,
    sequence::{OpenAttempt, Opening, Queue, Secret, Sequence, SignInRecord, Steps},
    signers::x509::X509,
};

pub(crate) struct SignIns {
    pub sequence: Arc<Sequence>,
    pub policy: Arc<Policy>,
    pub providers: Arc<Providers>,
    pub x509: Arc<X509>,
    pub seals: Arc<Seals>,
}

gatepass_rpc::serve!(IssuerService for SignIns {
    sign_in: SignInRequest -> SignInResponse,
});

struct SignIn<'a> {
    service: &'a SignIns,
    record: SignInRecord<'a>,
    /// It is set if a provider has said who this is.
    vouched: Option<(VerifiedUser, &'a Provider)>,
}

impl SignIns {
    pub(super) async fn sign_in(
        &self,
        request: pb::SignInRequest,
    ) -> Result<pb::SignInResponse, Fault> {
        let pb::SignInRequest { token, page_secret, address, proof, browser_proofs } = request;
        let (username, user, how, secrets, vouched) = match proof {
            None => {
                return Err(Fault::invalid("proof", "A sign-in needs a password or an ID token."));
            }
            Some(Given::Password(_)) if !self.policy.features.federation.passwords => {
                return Err(Fault::new(Reason::NotOffered, "This site does not take passwords."));
            }
            Some(Given::Password(given)) => {
                let how = Authentication {
                    method: Some(SignInMethod::Password),
                    detail: "By password.".to_owned(),
                    ..Authentication::default()
                };
                let (typed, password) =
                    (given.username.parse()?, Secret::password(given.password)?);
                // The limits on guesses count by this name, so every spelling must come to the same.
                let (username, user) = self.policy.account_for_typed(typed).await?;
                (username, user, how, vec![password], None)
            }
            Some(Given::IdToken(given)) => {
                let provider = self.providers.get(&given.provider)?;
                let identity = provider.identify(&given.into(), &token, &page_secret).await?;
                let (proved, user) = self.policy.account_for_proved(identity.user).await?;
                (proved.name().clone(), user, identity.how, Vec::new(), Some((proved, provider)))
            }
        };
        let (sequence, token) = (&*self.sequence, &*token);
        let record = SignInRecord {
            sequence,
            token,
            page_secret,
            address,
            browser_proofs,
            username,
            user,
            how,
            secrets,
        };
        let result = sequence.run(&SignIn { service: self, record, vouched }).await;
        sequence.wake_one();
        let transactions::Approval { verifier, browser_proof, seal, request, .. } = result?;
        // The verifier must go back to where the page said.
        let request = self.seals.open_request(token, &seal, request.as_ref()).await?;
        let callback = or_empty(request.purpose().callback());
        let purpose = transactions::Purpose::from(request.purpose()).into();
        Ok(pb::SignInResponse { callback, verifier, purpose, browser_proof })
    }
}

impl SignIn<'_> {
    /// With a directory, it must read the same for an account that could not sign in anyway.
    fn wrong_password(&self) -> Fault {
        let mut fault = Fault::from(BackendError::WrongPassword);
        if self.service.policy.directory.is_some() {
            fault.message += " If you are sure of both, your account may not be allowed here: ask this site's support.";
        }
        fault
    }
}

#[tonic::async_trait]
impl Steps for SignIn<'_> {
    type Intent = OpenAttempt;
    type Signed = End;
    type Reply = transactions::Approval;

    fn queue(&self) -> Queue<'_> {
        Queue::SignIn(&self.record.username)
    }

    async fn record_intent(&self) -> Result<Opening<OpenAttempt, Self::Reply>, Fault> {
        self.record.open().await
    }

    async fn sign(
        &self,
        attempt: &OpenAttempt,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<End, Fault> {
        self.take_steps(attempt, unfinished).await
    }

    async fn record_result(
        &self,
        attempt: OpenAttempt,
        result: Result<Self::Signed, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        let (outcome, refusal) = match result {
            Ok(End::Certificate(certificate)) => {
                let detail = format!("{} {}", certificate.detail, self.record.how.detail);
                (Outcome::Issued(IssuedCertificate { detail, ..certificate }.into()), None)
            }
            Ok(End::Approved(how)) => (Outcome::Authenticated(how.into()), None),
            Ok(End::Refused(why)) => {
                let message = format!(
                    "You cannot sign in here: the directory says that {why}. Please contact this site's support."
                );
                (
                    Outcome::Refused(Refused { detail: format!("The directory says that {why}.") }),
                    Some(Fault::new(Reason::AccountExpired, message)),
                )
            }
            // A name with no entry may be a mistyped password, which the ledger must not get.
            Ok(End::Untried(AccountRefused::NoAccount))
            | Err(Fault { reason: Reason::WrongPassword, .. }) => {
                (Outcome::WrongPassword(WrongPassword::default()), Some(self.wrong_password()))
            }
            Ok(End::Untried(why)) => {
                let detail = format!("The directory says that {why}.");
                (Outcome::WrongPassword(WrongPassword { detail }), Some(self.wrong_password()))
            }
            Err(fault) => (Outcome::Abandoned(Abandoned {}), Some(fault)),
        };
        // The user hears that a password is wrong only once it has been counted.
        match (self.record.close(attempt, outcome, unfinished).await?, refusal) {
            (_, Some(fault)) => Err(fault),
            (approval, None) => {
                approval.ok_or_else(|| Fault::internal("a sign-in was recorded without a verifier"))
            }
        }
    }
}
