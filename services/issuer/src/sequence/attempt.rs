//! How a sign-in is recorded: an attempt is opened before the proof is checked, and closed after.

use gatepass_model::{
    ConsumerKey, Freshness, Invalid, Lifetime, Scope, Username,
    directory::DirectoryUser,
    ledger::{Authentication, Unfinished},
    transaction,
};
use gatepass_proto::{
    Fault,
    convert::{missing, or_empty, required, required_lifetime},
    transactions::{
        close_attempt_request::Outcome,
        open_attempt_response::{Opened, Result as Answer},
        {self as pb},
    },
};

use super::{Opening, Sequence, persist};

pub struct SignInRecord<'a> {
    pub sequence: &'a Sequence,
    pub token: String,
    pub page_secret: String,
    pub address: String,
    pub browser_proofs: Vec<String>,
    pub username: Username,
    /// It is set if the directory has an entry with that name.
    pub user: Option<DirectoryUser>,
    pub how: Authentication,
    /// The proof is no guess, so the limits on guesses do not apply.
    pub proven: bool,
}

/// An attempt that the transactions service has admitted within its limits on guesses.
pub struct OpenAttempt {
    id: String,
    username: Username,
    /// As the transactions service has it, which must be checked against the seal.
    pub purpose: Purpose,
    pub seal: Vec<u8>,
    pub verifier_hash: Vec<u8>,
    pub freshness: Freshness,
    /// The proof is checked, but closing the attempt will be refused.
    pub suspended: bool,
}

pub enum Purpose {
    Certificate { gateway: ConsumerKey, request: Vec<u8>, lifetime: Lifetime },
    Grant { gateway: ConsumerKey, scope: Scope },
    Account,
}

impl Purpose {
    /// Whether a sealed request is for the same. Its lifetime is a limit, and need not be.
    pub fn is_sealed_as(&self, sealed: &transaction::Purpose) -> bool {
        match (self, sealed) {
            (Self::Certificate { gateway, request, .. }, transaction::Purpose::Oauth1(sealed)) => {
                *gateway == sealed.gateway.consumer_key && *request == sealed.der
            }
            (Self::Grant { gateway, scope }, transaction::Purpose::Oauth2(sealed)) => {
                *gateway == sealed.gateway.consumer_key && *scope == sealed.authorization.scope
            }
            (Self::Account, transaction::Purpose::Account) => true,
            _ => false,
        }
    }
}

impl OpenAttempt {
    pub fn username(&self) -> &Username {
        &self.username
    }
}

impl SignInRecord<'_> {
    pub async fn open(&self) -> Result<Opening<OpenAttempt, pb::Approval>, Fault> {
        let request = pb::OpenAttemptRequest {
            claim: Some(self.form()),
            address: self.address.clone(),
            proven: self.proven,
            browser_proofs: self.browser_proofs.clone(),
        };
        Ok(match self.sequence.attempts().open_attempt(request).await?.into_inner().result {
            Some(Answer::Opened(opened)) => {
                let intent = self.read(opened).map_err(Fault::internal)?;
                Opening::Recorded { attempt_id: Some(intent.id.clone()), intent }
            }
            Some(Answer::Repeated(way_back)) => Opening::Repeated(way_back),
            Some(Answer::Busy(_)) | None => Opening::Busy,
        })
    }

    /// Gives the way back to the gateway, if the user has signed in.
    pub async fn close(
        &self,
        attempt: OpenAttempt,
        outcome: Outcome,
        unfinished: Vec<Unfinished>,
    ) -> Result<Option<pb::Approval>, Fault> {
        let request = pb::CloseAttemptRequest {
            attempt_id: attempt.id,
            claim: Some(self.form()),
            outcome: Some(outcome),
            unfinished: Vec::new(),
            unfinished_requests: unfinished.into_iter().map(Into::into).collect(),
            method: or_empty(self.how.method.as_ref()),
        };
        let closed =
            persist(|| async { self.sequence.attempts().close_attempt(request.clone()).await })
                .await?;
        Ok(closed.approval)
    }

    fn form(&self) -> pb::Claim {
        pb::Claim {
            token: self.token.clone(),
            page_secret: self.page_secret.clone(),
            username: self.username.to_string(),
            user: self.user.clone().map(Into::into),
        }
    }

    fn read(&self, opened: Opened) -> Result<OpenAttempt, Invalid> {
        let purpose = match opened.purpose() {
            pb::Purpose::Oauth1 => Purpose::Certificate {
                gateway: opened.consumer_key.parse()?,
                request: opened.certificate_request,
                lifetime: required_lifetime(opened.lifetime_seconds)?,
            },
            pb::Purpose::Oauth2 | pb::Purpose::Device => Purpose::Grant {
                gateway: opened.consumer_key.parse()?,
                scope: required("scope", opened.scope)?,
            },
            pb::Purpose::Account => Purpose::Account,
            pb::Purpose::Unspecified => return Err(missing("purpose")),
        };
        Ok(OpenAttempt {
            id: opened.attempt_id,
            username: self.username.clone(),
            purpose,
            seal: opened.seal,
            verifier_hash: opened.verifier_hash,
            freshness: opened.freshness.unwrap_or_default().into(),
            suspended: opened.suspended,
        })
    }
}
