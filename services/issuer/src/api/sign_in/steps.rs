//! The steps of a sign-in. Each gives the next, or the sign-in's end.

use std::ops::ControlFlow::{self, Break, Continue};

use gatepass_model::{
    Lifetime,
    ledger::{IssuedCertificate, Unfinished},
    request::Purpose,
    sign_in::Authentication,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{Fault, transactions::open_attempt_response::Opened};
use gatepass_secrets::token;

use super::{SignIn, SignIns};
use crate::{
    directory::AccountRefused,
    error::BackendError,
    identity::{Proof, VerifiedUser},
    policy::{Consent, GoodStanding, X509Request},
    seals::CheckedRequest,
    sequence::{Guess, OpenAttempt},
};

/// What becomes of a sign-in that met no fault and no wrong password.
pub(super) enum End {
    Certificate(IssuedCertificate),
    Approved(Authentication),
    Refused(AccountRefused),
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
        let request = self.open_request(stored).await?;
        let proof = self.first_factor(attempt, request.purpose()).await?;
        let client = match request.purpose().client() {
            Some(client) => Some(policy.client(&client.consumer_key).await?),
            None => None,
        };
        let standing = match self.standing(proof).await? {
            Continue(standing) => standing,
            Break(end) => return Ok(end),
        };
        // A step that every sign-in must pass, such as a second factor, goes here. After this, the
        // CA may check the password and sign in one exchange.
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
        let Some((user, provider)) = &self.vouched else {
            let password = attempt.guesses.first().cloned().map(Proof::Password);
            return password.ok_or_else(|| Fault::internal("a sign-in has no proof"));
        };
        provider.check_fresh(&self.record.how, purpose.freshness()).await?;
        Ok(Proof::Verified(user.clone()))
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

    /// Seals the grant that the request asks for, less the clusters whose groups the user is not in.
    async fn approve(
        &self,
        standing: &GoodStanding<VerifiedUser>,
        request: &CheckedRequest,
        stored: &Opened,
    ) -> Result<End, Fault> {
        let (policy, account) = (&self.service.policy, standing.account());
        let scope =
            request.purpose().authorization().map(|it| it.scope.clone()).unwrap_or_default();
        let closed_clusters = policy.closed_clusters(account, &scope).await?;
        if !closed_clusters.is_empty() && !scope.without_clusters(&closed_clusters).is_useful() {
            return Ok(End::Refused(AccountRefused::NotInGroup));
        }
        let now = policy.clock.now();
        let how =
            account.describe(Authentication { closed_clusters, ..self.record.how.clone() }, now);
        let sealed = request.seal_grant(standing.proof().name(), how, &stored.verifier_hash, now);
        sealed.map(End::Approved).map_err(Fault::internal)
    }
}
