//! A user's sign-in. For OAuth 1.0a, the CA signs the gateway's request as part of it.

use std::sync::Arc;

use gatepass_model::ledger::{Authentication, IssuedCertificate, SignInMethod, Unfinished};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    issuer::{self as pb, issuer_service_server::IssuerService, sign_in_request},
    transactions::close_attempt_request::{Abandoned, Outcome, WrongPassword},
};

use crate::{
    identity::{Guess, Password, Proof, Providers, VerifiedUser},
    policy::Policy,
    sequence::{OpenAttempt, Opening, Purpose, Sequence, SignInRecord, Steps},
    signers::x509::{Order, X509},
};

pub(crate) struct SignIns {
    pub sequence: Arc<Sequence>,
    pub policy: Arc<Policy>,
    pub providers: Arc<Providers>,
    pub x509: Arc<X509>,
}

gatepass_rpc::serve!(IssuerService for SignIns {
    sign_in: SignInRequest -> SignInResponse,
});

/// What the user has given to prove who they are.
enum Evidence {
    Password(Password),
    Verified(VerifiedUser),
}

impl SignIns {
    async fn sign_in(&self, request: pb::SignInRequest) -> Result<pb::SignInResponse, Fault> {
        let pb::SignInRequest { token, page_secret, address, proof } = request;
        let proof = proof
            .ok_or_else(|| Fault::invalid("proof", "A sign-in needs a password or an ID token."))?;
        let (username, evidence, how) = match proof {
            sign_in_request::Proof::Password(_) if !self.policy.features.federation.passwords => {
                return Err(Fault::new(Reason::NotOffered, "This site does not take passwords."));
            }
            sign_in_request::Proof::Password(given) => {
                let how = Authentication {
                    method: Some(SignInMethod::Password),
                    acr: None,
                    detail: "By password.".to_owned(),
                };
                (given.username.parse()?, Evidence::Password(given.password.try_into()?), how)
            }
            sign_in_request::Proof::IdToken(given) => {
                let identity = self
                    .providers
                    .get(&given.provider)?
                    .identify(&given.into(), &token, &page_secret)
                    .await?;
                (identity.user.name().clone(), Evidence::Verified(identity.user), identity.how)
            }
        };
        let proven = matches!(evidence, Evidence::Verified(_));
        let record = SignInRecord {
            sequence: &self.sequence,
            token,
            page_secret,
            address,
            username,
            how,
            proven,
        };
        let result = self.sequence.run(&SignIn { service: self, record, evidence }).await;
        self.sequence.wake_one();
        result
    }
}

struct SignIn<'a> {
    service: &'a SignIns,
    record: SignInRecord<'a>,
    evidence: Evidence,
}

#[tonic::async_trait]
impl Steps for SignIn<'_> {
    type Intent = OpenAttempt;
    type Signed = Option<IssuedCertificate>;
    type Reply = pb::SignInResponse;

    const CALLS_OUT: bool = true;

    async fn record_intent(&self) -> Result<Opening<OpenAttempt, Self::Reply>, Fault> {
        self.record.open().await
    }

    async fn sign(
        &self,
        attempt: &OpenAttempt,
        unfinished: &mut Vec<Unfinished>,
    ) -> Result<Self::Signed, Fault> {
        let SignIns { policy, x509, .. } = self.service;
        let proof = match &self.evidence {
            Evidence::Password(password) => Proof::Password(Guess::new(password, attempt)),
            Evidence::Verified(user) => Proof::Verified(user),
        };
        match &attempt.purpose {
            Purpose::Certificate { gateway, request, lifetime } if !attempt.suspended => {
                let gateway = policy.gateway(gateway).await?;
                let request = CheckedCsr::from_der(request.clone()).map_err(Fault::internal)?;
                let order = Order { request, lifetime: *lifetime, not_after: None };
                return x509.sign(proof, &gateway, order, unfinished).await.map(Some);
            }
            Purpose::Certificate { gateway, .. } | Purpose::Grant { gateway } => {
                policy.gateway(gateway).await?;
            }
            Purpose::Account => {}
        }
        if let Proof::Password(guess) = proof {
            guess.verify(&*x509.backends.passwords).await?;
        }
        Ok(None)
    }

    async fn record_result(
        &self,
        attempt: OpenAttempt,
        result: Result<Self::Signed, Fault>,
        unfinished: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        let how = self.record.how.clone();
        let (outcome, refusal) = match result {
            Ok(Some(certificate)) => {
                let detail = format!("{} {}", certificate.detail, how.detail);
                (Outcome::Issued(IssuedCertificate { detail, ..certificate }.into()), None)
            }
            Ok(None) => (Outcome::Authenticated(how.into()), None),
            Err(fault) if fault.reason == Reason::WrongPassword => {
                (Outcome::WrongPassword(WrongPassword {}), Some(fault))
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
