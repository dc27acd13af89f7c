//! A user's sign-in. For OAuth 1.0a, the CA signs the gateway's request as part of it.

use std::sync::Arc;

use gatepass_model::{
    ClusterId, CredentialKind, GrantId,
    grant::GrantRecord,
    ledger::{Authentication, IssuedCertificate, SignInMethod, Unfinished},
    transaction::{self, ApprovalRequest},
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    issuer::{self as pb, issuer_service_server::IssuerService, sign_in_request},
    transactions::{
        self,
        close_attempt_request::{Abandoned, Outcome, Refused, WrongPassword},
    },
};
use gatepass_secrets::token;

use crate::{
    BackendError,
    directory::Refusal,
    identity::{Guess, Password, Proof, Provider, Providers, VerifiedUser},
    policy::{GoodStanding, Policy},
    seals::Seals,
    sequence::{OpenAttempt, Opening, Purpose, Sequence, SignInRecord, Steps},
    signers::x509::{Order, X509},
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

/// What the user has given to prove who they are.
enum Evidence<'a> {
    Password(Password),
    Verified(VerifiedUser, &'a Provider),
}

impl SignIns {
    async fn sign_in(&self, request: pb::SignInRequest) -> Result<pb::SignInResponse, Fault> {
        let pb::SignInRequest { token, page_secret, address, proof, browser_proofs } = request;
        let proof = proof
            .ok_or_else(|| Fault::invalid("proof", "A sign-in needs a password or an ID token."))?;
        let ((username, user), evidence, how) = match proof {
            sign_in_request::Proof::Password(_) if !self.policy.features.federation.passwords => {
                return Err(Fault::new(Reason::NotOffered, "This site does not take passwords."));
            }
            sign_in_request::Proof::Password(given) => {
                let how = Authentication {
                    method: Some(SignInMethod::Password),
                    detail: "By password.".to_owned(),
                    ..Authentication::default()
                };
                let (typed, password) = (given.username.parse()?, given.password.try_into()?);
                // The limits on guesses count by this name, so every spelling must come to the same.
                (self.policy.account_for_typed(typed).await?, Evidence::Password(password), how)
            }
            sign_in_request::Proof::IdToken(given) => {
                let provider = self.providers.get(&given.provider)?;
                let identity = provider.identify(&given.into(), &token, &page_secret).await?;
                let account = self.policy.account_for_proved(identity.user.name()).await?;
                let user = identity.user.respelled(account.0.clone());
                (account, Evidence::Verified(user, provider), identity.how)
            }
        };
        let proven = matches!(evidence, Evidence::Verified(..));
        let record = SignInRecord {
            sequence: &self.sequence,
            token: token.clone(),
            page_secret,
            address,
            browser_proofs,
            username,
            user,
            how,
            proven,
        };
        let result = self.sequence.run(&SignIn { service: self, record, evidence }).await;
        self.sequence.wake_one();
        let transactions::Approval { callback, verifier, purpose, browser_proof, seal } = result?;
        // The verifier must go back to where the page said.
        let (callback, purpose) = match self.seals.open_request(&token, &seal).await? {
            Some(sealed) => (
                or_empty(sealed.purpose.callback()),
                transactions::Purpose::from(&sealed.purpose).into(),
            ),
            None => (callback, purpose),
        };
        Ok(pb::SignInResponse { callback, verifier, purpose, browser_proof })
    }
}

struct SignIn<'a> {
    service: &'a SignIns,
    record: SignInRecord<'a>,
    evidence: Evidence<'a>,
}

/// What becomes of a sign-in that met no fault and no wrong password.
enum Checked {
    Certificate(IssuedCertificate),
    Admitted(Authentication),
    Refused(Refusal),
    /// The account could not sign in anyway, so its password was not tried.
    Untried(Refusal),
}

impl SignIn<'_> {
    /// Seals the grant that a sealed request asks for. The user is not in the groups of `closed_clusters`.
    fn admit(
        &self,
        attempt: &OpenAttempt,
        sealed: Option<ApprovalRequest>,
        standing: &GoodStanding,
        closed_clusters: Vec<ClusterId>,
    ) -> Result<Checked, Fault> {
        let how = Authentication { closed_clusters, ..self.record.how.clone() };
        let mut how = standing.describe(how, self.service.seals.clock.now());
        if let Some(ApprovalRequest {
            purpose: transaction::Purpose::Oauth2(request), terms, ..
        }) = sealed
        {
            let (seals, id) = (&self.service.seals, GrantId::from(token::random()));
            let record = GrantRecord::new(
                id.clone(),
                request,
                attempt.username().clone(),
                &how,
                attempt.verifier_hash.clone(),
                seals.clock.now(),
            );
            how.grant_seal = Some((id, seals.seal_grant(record, terms)?));
        }
        Ok(Checked::Admitted(how))
    }

    /// Guesses could lock an account in the directory, so none reaches one that could not sign in
    /// anyway. A made-up name takes its place, so that the answer is as slow, and fails in an outage.
    async fn refuse(&self, proof: Proof<'_>, why: Refusal) -> Result<Checked, Fault> {
        if matches!(proof, Proof::Verified(_)) {
            return Ok(Checked::Refused(why));
        }
        match self.service.x509.backends.try_wrong_password(token::id().parse()?).await {
            Ok(()) | Err(BackendError::WrongPassword) => Ok(Checked::Untried(why)),
            Err(error) => Err(error.into()),
        }
    }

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
    type Signed = Checked;
    type Reply = transactions::Approval;

    const CALLS_OUT: bool = true;

    async fn record_intent(&self) -> Result<Opening<OpenAttempt, Self::Reply>, Fault> {
        self.record.open().await
    }

    async fn sign(
        &self,
        attempt: &OpenAttempt,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Self::Signed, Fault> {
        let SignIns { policy, x509, seals, .. } = self.service;
        let sealed = seals.open_request(&self.record.token, &attempt.seal).await?;
        if sealed.as_ref().is_some_and(|sealed| !attempt.purpose.is_sealed_as(&sealed.purpose)) {
            return Err(seals.refuse_request().await);
        }
        let proof = match &self.evidence {
            Evidence::Password(password) => Proof::Password(Guess::new(password, attempt)),
            Evidence::Verified(user, provider) => {
                let asked = sealed.as_ref().and_then(|sealed| sealed.purpose.authorization());
                provider
                    .check_fresh(
                        &self.record.how,
                        asked.map_or(attempt.freshness, |it| it.freshness),
                    )
                    .await?;
                Proof::Verified(user)
            }
        };
        let gateway = match &attempt.purpose {
            Purpose::Certificate { gateway, .. } | Purpose::Grant { gateway, .. } => {
                Some(policy.gateway(gateway).await?)
            }
            Purpose::Account => None,
        };
        let standing =
            policy.standing_at_sign_in(attempt.username(), self.record.user.as_ref()).await?;
        let standing = match standing {
            Ok(standing) => standing,
            Err(why) => return self.refuse(proof, why).await,
        };
        if let (Purpose::Certificate { request, lifetime, .. }, Some(gateway), false) =
            (&attempt.purpose, &gateway, attempt.suspended)
        {
            let request = CheckedCsr::from_der(request.clone()).map_err(Fault::internal)?;
            let lifetime =
                lifetime.within(sealed.as_ref().and_then(|sealed| sealed.purpose.lifetime()));
            let order = Order { request, lifetime, not_after: None };
            let gateway = gateway
                .within(sealed.as_ref().map(|sealed| &sealed.terms), CredentialKind::X509)?;
            return x509
                .sign(proof, &gateway, &standing, order, unfinished)
                .await
                .map(Checked::Certificate);
        }
        if let Proof::Password(guess) = proof {
            guess.verify(&*x509.backends.passwords).await?;
        }
        let Purpose::Grant { scope, .. } = &attempt.purpose else {
            return self.admit(attempt, None, &standing, Vec::new());
        };
        let closed = policy.closed_clusters(&standing, scope).await?;
        if !closed.is_empty() && !scope.clone().without_clusters(&closed).is_useful() {
            return Ok(Checked::Refused(Refusal::NotInGroup));
        }
        self.admit(attempt, sealed, &standing, closed)
    }

    async fn record_result(
        &self,
        attempt: OpenAttempt,
        result: Result<Self::Signed, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        let (outcome, refusal) = match result {
            Ok(Checked::Certificate(certificate)) => {
                let detail = format!("{} {}", certificate.detail, self.record.how.detail);
                (Outcome::Issued(IssuedCertificate { detail, ..certificate }.into()), None)
            }
            Ok(Checked::Admitted(how)) => (Outcome::Authenticated(how.into()), None),
            Ok(Checked::Refused(why)) => {
                let message = format!(
                    "You cannot sign in here: the directory says that {why}. Please contact this site's support."
                );
                (
                    Outcome::Refused(Refused { detail: format!("The directory says that {why}.") }),
                    Some(Fault::new(Reason::AccountExpired, message)),
                )
            }
            // A name with no entry may be a mistyped password, which the ledger must not get.
            Ok(Checked::Untried(Refusal::NoAccount))
            | Err(Fault { reason: Reason::WrongPassword, .. }) => {
                (Outcome::WrongPassword(WrongPassword::default()), Some(self.wrong_password()))
            }
            Ok(Checked::Untried(why)) => {
                let detail = format!("The directory says that {why}.");
                (Outcome::WrongPassword(WrongPassword { detail }), Some(self.wrong_password()))
            }
            Err(fault) => (Outcome::Abandoned(Abandoned {}), Some(fault)),
        };
        // The user hears that a password is wrong only once it has been counted.
        match (self.record.close(attempt, outcome, unfinished).await?, refusal) {
            (_, Some(fault)) => Err(fault),
            (way_back, None) => {
                way_back.ok_or_else(|| Fault::internal("a sign-in was recorded without a verifier"))
            }
        }
    }
}
