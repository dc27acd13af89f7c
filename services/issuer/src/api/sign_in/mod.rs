//! A user's sign-in: its attempt is opened, its steps are taken, and its end is recorded.

mod factors;
mod steps;

use std::{sync::Arc, time::Duration};

use factors::{Factors, First, Second};
use gatepass_model::ledger::{IssuedCertificate, Unfinished};
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    issuer::{self as pb, issuer_service_server::IssuerService},
    transactions::{
        self,
        close_attempt_request::{Abandoned, Outcome, Refused, WrongPassword},
    },
};
use steps::End;

use crate::{
    directory::AccountRefused,
    error::BackendError,
    identity::Providers,
    policy::Policy,
    seals::Seals,
    second_factor::SecondFactor,
    sequence::{MAX_WAIT, OpenAttempt, Opening, Queue, Sequence, SignInRecord, Steps},
    signers::x509::X509,
};

pub(crate) struct SignIns {
    pub sequence: Arc<Sequence>,
    pub policy: Arc<Policy>,
    pub providers: Arc<Providers>,
    pub x509: Arc<X509>,
    pub seals: Arc<Seals>,
    pub second_factor: SecondFactor,
}

gatepass_rpc::serve!(IssuerService for SignIns {
    sign_in: SignInRequest -> SignInResponse,
});

struct SignIn<'a> {
    service: &'a SignIns,
    record: SignInRecord<'a>,
    first: First<'a>,
    second: Option<Second<'a>>,
}

enum Reply {
    Approved(Box<transactions::Approval>),
    Challenged(pb::Challenge),
}

impl From<transactions::Approval> for Reply {
    fn from(approval: transactions::Approval) -> Self {
        Self::Approved(approval.into())
    }
}

impl SignIns {
    pub(super) async fn sign_in(
        &self,
        request: pb::SignInRequest,
    ) -> Result<pb::SignInResponse, Fault> {
        let pb::SignInRequest { token, page_secret, address, proof, browser_proofs, code } =
            request;
        let Factors { username, user, how, secrets, first, second } =
            self.read_factors(proof, &code, (&token, &page_secret)).await?;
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
            has_waited: false.into(),
        };
        let result = sequence.run(&SignIn { service: self, record, first, second }).await;
        sequence.wake_one();
        let transactions::Approval { verifier, browser_proof, seal, request, .. } = match result? {
            Reply::Approved(approval) => *approval,
            Reply::Challenged(challenge) => {
                return Ok(pb::SignInResponse { challenge: Some(challenge), ..Default::default() });
            }
        };
        // The verifier must go back to where the page said.
        let request = self.seals.open_request(token, &seal, request.as_ref()).await?;
        let callback = or_empty(request.purpose().callback());
        let purpose = transactions::Purpose::from(request.purpose()).into();
        Ok(pb::SignInResponse { callback, verifier, purpose, browser_proof, challenge: None })
    }
}

impl SignIn<'_> {
    /// With a directory, it must read the same for an account that could not sign in anyway.
    fn wrong_password(&self) -> Fault {
        let mut fault = Fault::from(BackendError::WrongPassword);
        match (&self.first, &self.service.second_factor) {
            (First::Password, SecondFactor::None) => {}
            // It must not tell a guesser that the password was right.
            (First::Password, _) => {
                "The user name, password or code is not right.".clone_into(&mut fault.message);
            }
            _ => {
                return Fault::new(
                    Reason::WrongPassword,
                    "The code is not right, or the push was refused.",
                );
            }
        }
        if self.service.policy.directory.is_some() {
            let all = if matches!(self.service.second_factor, SecondFactor::None) {
                "both"
            } else {
                "all three"
            };
            fault.message = format!(
                "{} If you are sure of {all}, your account may not be allowed here: ask this site's support.",
                fault.message
            );
        }
        fault
    }
}

#[tonic::async_trait]
impl Steps for SignIn<'_> {
    type Intent = OpenAttempt;
    type Signed = End;
    type Reply = Reply;

    fn queue(&self) -> Queue<'_> {
        Queue::SignIn(&self.record.username)
    }

    fn patience(&self) -> Duration {
        MAX_WAIT + self.second.as_ref().map_or(Duration::ZERO, |second| second.radius.timeout)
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
            Ok(End::Challenged(challenge)) => {
                // A code that is met by another question was, for all we know, wrong.
                let outcome = if self.second.as_ref().is_some_and(|it| it.rounds > 0 && it.is_code)
                {
                    Outcome::WrongPassword(WrongPassword {
                        detail: "A code was answered with another challenge.".to_owned(),
                    })
                } else {
                    Outcome::Abandoned(Abandoned {})
                };
                self.record.close(attempt, outcome, unfinished).await?;
                return Ok(Reply::Challenged(challenge));
            }
            Ok(End::WrongCode) => {
                let detail = "The second factor was refused, after a good first one.".to_owned();
                (Outcome::WrongPassword(WrongPassword { detail }), Some(self.wrong_password()))
            }
            Ok(End::Unanswered) => {
                let detail =
                    "The first factor was good, and the second got no answer in time.".to_owned();
                (Outcome::Refused(Refused { detail }), Some(steps::unanswered()))
            }
            Ok(End::OneFactor) => {
                let detail = "Every cluster that was asked for needs two factors.".to_owned();
                let message = format!("{detail} This sign-in had only one.");
                (
                    Outcome::Refused(Refused { detail }),
                    Some(Fault::new(Reason::IdentityRefused, message)),
                )
            }
            Ok(End::Refused(why)) => {
                let message = format!(
                    "You cannot sign in here: the directory says that {why}. Please contact this site's support."
                );
                (
                    Outcome::Refused(Refused { detail: format!("The directory says that {why}.") }),
                    Some(Fault::new(Reason::AccountExpired, message)),
                )
            }
            Ok(End::NotAs(project, why)) => {
                let detail = format!("The user cannot act as {project}: {why}.");
                let message = format!("You cannot act as {project}: {why}.");
                (
                    Outcome::Refused(Refused { detail }),
                    Some(Fault::new(Reason::IdentityRefused, message)),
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
            (approval, None) => approval
                .map(Reply::from)
                .ok_or_else(|| Fault::internal("a sign-in was recorded without a verifier")),
        }
    }
}
