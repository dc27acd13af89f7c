//! The steps of a sign-in. Each gives the next, or the sign-in's end.

use std::{
    ops::ControlFlow::{self, Break, Continue},
    sync::atomic::Ordering,
};

use gatepass_model::{
    Lifetime, Username,
    ledger::{IssuedCertificate, Unfinished},
    request::Purpose,
    sign_in::Authentication,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{Fault, Reason, issuer as pb, transactions::open_attempt_response::Opened};
use gatepass_secrets::token;

use super::{First, Second, SignIn, SignIns};
use crate::{
    directory::{AccountRefused, ProjectRefused},
    error::BackendError,
    identity::{Challenged, Proof, VerifiedUser},
    policy::{Consent, GoodStanding, X509Request},
    seals::CheckedRequest,
    second_factor::{SecondFactor, Verdict},
    sequence::{Guess, OpenAttempt},
    signers::x509::PasswordUse,
};

const MAX_CHALLENGES: u8 = 3;

/// What becomes of a sign-in that met no fault and no wrong password.
pub(super) enum End {
    Certificate(IssuedCertificate),
    Approved(Authentication),
    Challenged(pb::Challenge),
    WrongCode,
    /// The user seems to have ignored a push.
    Unanswered,
    /// Every cluster that was asked for needs two.
    OneFactor,
    Refused(AccountRefused),
    /// The user cannot act as this project.
    NotAs(Username, ProjectRefused),
    /// The account could not sign in anyway, so its password was not tried.
    Untried(AccountRefused),
}

impl SignIn<'_> {
    pub(super) async fn take_steps(
        &self,
        attempt: &OpenAttempt,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<End, Fault> {
        let (SignIns { policy, x509, .. }, stored) = (self.service, &attempt.stored);
        let has_code = self.second.is_some()
            || matches!(
                (&self.first, &self.service.second_factor),
                (First::Password, SecondFactor::Appended)
            );
        if has_code && self.record.has_waited.load(Ordering::Relaxed) {
            let message = "This form was sent twice, and the first try did not sign you in. Please try once more, with a new code.";
            return Err(Fault::new(Reason::Conflict, message));
        }
        let request = self.open_request(stored).await?;
        let proof = self.first_factor(attempt, request.purpose()).await?;
        let client = match request.purpose().client() {
            Some(client) => Some(policy.client(&client.consumer_key).await?),
            None => None,
        };
        let mut standing = match self.standing(proof).await? {
            Continue(standing) => standing,
            Break(end) => return Ok(end),
        };
        if let Some(second) = &self.second
            && let Break(end) =
                self.second_factor(second, &mut standing, attempt, request.purpose()).await?
        {
            return Ok(end);
        }
        // After this, the CA may check the password and sign in one exchange.
        match (request.purpose(), client) {
            (Purpose::Oauth1(asked), Some(client)) if !stored.suspended => {
                let wanted = X509Request {
                    request: CheckedCsr::from_der(asked.der.clone()).map_err(Fault::internal)?,
                    lifetime: asked
                        .lifetime
                        .within(Lifetime::from_seconds(stored.lifetime_seconds)),
                };
                let consent = Consent::SignIn(request.into(), standing.into());
                let order = policy.authorize(&client, consent, wanted).await?;
                x509.sign(&order, unfinished).await.map(End::Certificate)
            }
            _ => self.approve(&standing.verify(&x509.passwords).await?, &request, stored).await,
        }
    }

    async fn open_request(&self, stored: &Opened) -> Result<CheckedRequest, Fault> {
        let seals = &self.service.seals;
        let request =
            seals.open_request(self.record.token, &stored.seal, stored.request.as_ref()).await?;
        if stored.is_for(request.purpose()) {
            Ok(request)
        } else {
            Err(seals.refuse_request().await)
        }
    }

    async fn first_factor(&self, attempt: &OpenAttempt, purpose: &Purpose) -> Result<Proof, Fault> {
        match &self.first {
            First::Password => {
                Ok(Proof::Password(attempt.guesses.first().ok_or_else(no_proof)?.clone()))
            }
            First::Campus(user, provider) => {
                provider.check_fresh(&self.record.how, purpose.freshness()).await?;
                Ok(Proof::Verified(user.clone()))
            }
            First::Passed(user) => Ok(Proof::Verified(user.clone())),
        }
    }

    async fn second_factor(
        &self,
        second: &Second<'_>,
        standing: &mut GoodStanding<Proof>,
        attempt: &OpenAttempt,
        purpose: &Purpose,
    ) -> Result<ControlFlow<End>, Fault> {
        let (SignIns { x509, sequence, seals, .. }, record) = (self.service, &self.record);
        let ca = x509
            .ca
            .as_ref()
            .filter(|_| matches!((purpose, &self.first), (Purpose::Oauth1(_), First::Password)));
        let password_use = ca.map_or(PasswordUse::None, |ca| ca.use_of_password());
        let user = standing.check_now(&x509.passwords, password_use != PasswordUse::None).await?;
        let code = attempt.guesses.last().ok_or_else(no_proof)?;
        let asked = second.radius.check(&user, code, &record.address, second.pending.as_ref());
        Ok(match sequence.without_slot(asked).await? {
            Verdict::Passed => Continue(()),
            Verdict::Wrong => Break(End::WrongCode),
            // A server that asks again and again must not allow guesses that are not counted.
            Verdict::Challenge { .. } if second.rounds >= MAX_CHALLENGES => Break(End::WrongCode),
            Verdict::Unanswered { is_alive: true } => Break(End::Unanswered),
            Verdict::Unanswered { is_alive: false } => return Err(unanswered()),
            Verdict::Challenge { message, pending } => {
                let keys =
                    seals.keys().ok_or_else(|| Fault::internal("a challenge needs seals"))?;
                let challenged = Challenged {
                    user,
                    how: second.earlier.clone(),
                    pending,
                    rounds: second.rounds + 1,
                };
                let sealed = challenged
                    .seal(&keys, (record.token, &record.page_secret), seals.clock.now())
                    .map_err(Fault::internal)?;
                Break(End::Challenged(pb::Challenge {
                    message,
                    sealed,
                    needs_password: password_use == PasswordUse::Needed,
                }))
            }
        })
    }

    /// Guesses could lock an account in the directory, so none reaches one that could not sign in
    /// anyway. A made-up name takes its place, so that the answer is as slow, and fails in an outage.
    async fn standing(&self, proof: Proof) -> Result<ControlFlow<End, GoodStanding<Proof>>, Fault> {
        let (SignIns { policy, x509, .. }, is_guess) =
            (self.service, matches!(proof, Proof::Password(_)));
        match policy.standing_at_sign_in(proof, self.record.user.as_ref()).await? {
            Ok(standing) => Ok(Continue(standing)),
            Err(why) if !is_guess => Ok(Break(End::Refused(why))),
            Err(why) => match x509.passwords.check(&Guess::at_random(token::id().parse()?)).await {
                Ok(()) | Err(BackendError::WrongPassword) => Ok(Break(End::Untried(why))),
                Err(error) => Err(error.into()),
            },
        }
    }

    /// Seals the grant that the request asks for, less the clusters that the user cannot have.
    async fn approve(
        &self,
        standing: &GoodStanding<VerifiedUser>,
        request: &CheckedRequest,
        stored: &Opened,
    ) -> Result<End, Fault> {
        let (policy, account) = (&self.service.policy, standing.account());
        let scope =
            request.purpose().authorization().map(|it| it.scope.clone()).unwrap_or_default();
        let lacking = policy.lacking_a_factor(&self.record.how.facts, &scope);
        if !lacking.is_empty() && !scope.clone().without_clusters(&lacking).is_useful() {
            return Ok(End::OneFactor);
        }
        let closed_clusters =
            policy.closed_clusters(account, &self.record.how.facts, &scope).await?;
        if !closed_clusters.is_empty() && !scope.without_clusters(&closed_clusters).is_useful() {
            return Ok(End::Refused(AccountRefused::NotInGroup));
        }
        let now = policy.clock.now();
        let mut how =
            account.describe(Authentication { closed_clusters, ..self.record.how.clone() }, now);
        if let Some(name) = request.purpose().run_as() {
            match policy.project_for(account, name, None).await? {
                Ok(entry) => how.run_as = entry.user().map(Box::new),
                Err(why) => return Ok(End::NotAs(name.clone(), why)),
            }
        }
        if matches!(request.purpose(), Purpose::Account) {
            how.projects = policy.projects_of(account).await?;
        }
        let sealed = request.seal_grant(standing.proof().name(), how, &stored.verifier_hash, now);
        sealed.map(End::Approved).map_err(Fault::internal)
    }
}

fn no_proof() -> Fault {
    Fault::internal("a sign-in has no proof")
}

pub(super) fn unanswered() -> Fault {
    let message = "Your second factor got no answer in time. If you were not waiting to approve a push, the fault is the site's. Please try again, with a new code.";
    Fault::new(Reason::SecondFactorUnreachable, message)
}
