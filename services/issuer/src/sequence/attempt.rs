//! How a sign-in is recorded: an attempt is opened before the proof is checked, and closed after.

use std::sync::atomic::{AtomicBool, Ordering};

use gatepass_model::{
    Username, directory::DirectoryUser, ledger::Unfinished, sign_in::Authentication,
};
use gatepass_proto::{
    Fault,
    convert::or_empty,
    transactions::{
        self as pb,
        close_attempt_request::Outcome,
        open_attempt_response::{Opened, Result as Answer},
    },
};

use super::{Guess, Opening, Secret, Sequence, persist};

pub struct SignInRecord<'a> {
    pub sequence: &'a Sequence,
    pub token: &'a str,
    pub page_secret: String,
    pub address: String,
    pub browser_proofs: Vec<String>,
    pub username: Username,
    /// It is set if the directory has an entry with that name.
    pub user: Option<DirectoryUser>,
    pub how: Authentication,
    /// All that the user has typed and could have guessed. With any, the attempt is counted.
    pub secrets: Vec<Secret>,
    /// It has waited for another attempt on the same request, which may have spent the same code.
    pub has_waited: AtomicBool,
}

/// An attempt that the transactions service has admitted within its limits on guesses.
pub struct OpenAttempt {
    /// The store's word, which must be checked against the seal.
    pub stored: Opened,
    /// One for each of the secrets, in their order.
    pub guesses: Vec<Guess>,
}

impl SignInRecord<'_> {
    pub async fn open<R: From<pb::Approval>>(&self) -> Result<Opening<OpenAttempt, R>, Fault> {
        let request = pb::OpenAttemptRequest {
            claim: Some(self.form()),
            address: self.address.clone(),
            proven: self.secrets.is_empty(),
            browser_proofs: self.browser_proofs.clone(),
        };
        Ok(match self.sequence.attempts().open_attempt(request).await?.into_inner().result {
            Some(Answer::Opened(opened)) => {
                let guesses =
                    self.secrets.iter().map(|it| Guess::counted(&self.username, it)).collect();
                Opening::Recorded {
                    attempt_id: Some(opened.attempt_id.clone()),
                    intent: OpenAttempt { stored: opened, guesses },
                }
            }
            Some(Answer::Repeated(approval)) => Opening::Repeated(approval.into()),
            Some(Answer::Busy(busy)) => {
                self.has_waited.fetch_or(busy.is_signing_in, Ordering::Relaxed);
                Opening::Busy
            }
            None => Opening::Busy,
        })
    }

    /// Gives the approval, if the user has signed in.
    pub async fn close(
        &self,
        attempt: OpenAttempt,
        outcome: Outcome,
        unfinished: Vec<Unfinished>,
    ) -> Result<Option<pb::Approval>, Fault> {
        let request = pb::CloseAttemptRequest {
            attempt_id: attempt.stored.attempt_id,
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

    fn form(&self) -> pb::SignInForm {
        pb::SignInForm {
            token: self.token.to_owned(),
            page_secret: self.page_secret.clone(),
            username: self.username.to_string(),
            user: self.user.clone().map(Into::into),
        }
    }
}
