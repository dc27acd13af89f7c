//! For the issuer: the attempts to sign in to a transaction.

mod approve;

use std::{
    future::{Ready, ready},
    sync::Arc,
};

use approve::{Approving, SignInForm};
use gatepass_database::DbTransaction;
use gatepass_model::{
    address,
    ledger::{Entry, EntryKind, Parties},
    sign_in::SignInMethod,
    transaction::{State, TransactionError},
};
use gatepass_proto::{
    convert::{optional, required},
    transactions::{
        self as pb,
        attempt_service_server::AttemptService,
        close_attempt_request::Outcome,
        open_attempt_response::{Busy, Opened, Result as Opening},
    },
};
use gatepass_secrets::token;
use gatepass_store::ServiceError;
use sea_orm::DbErr;

use super::{Reply, attempts};
use crate::{
    Context,
    store::{Attempt, Attempts, Guesses, Ledger, Lookup, Monitor, Transactions},
};

pub struct SignIns {
    pub(crate) context: Context,
    pub(crate) guesses: Guesses,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) mails_new_grants: bool,
}

gatepass_rpc::serve!(AttemptService for SignIns {
    open_attempt: OpenAttemptRequest -> OpenAttemptResponse,
    extend_attempts: ExtendAttemptsRequest -> ExtendAttemptsResponse,
    close_attempt: CloseAttemptRequest -> CloseAttemptResponse,
    get_guess_limit: GetGuessLimitRequest -> GetGuessLimitResponse,
});

impl SignIns {
    pub async fn open_attempt(
        &self,
        request: pb::OpenAttemptRequest,
    ) -> Reply<pb::OpenAttemptResponse> {
        let reply = |result| Ok(pb::OpenAttemptResponse { result: Some(result) });
        let form: SignInForm = required("claim", request.claim)?;
        let address = address::parse(&request.address)?;

        let db = self.context.database.write().await?;
        let stored = Transactions(&db)
            .find(Lookup::Token(&form.token))
            .await?
            .ok_or(TransactionError::Unknown)?;
        let now = self.context.clock.now();
        stored.transaction.check_live(now)?;
        if let Some(approval) = form.earlier_approval(&stored) {
            db.commit().await?;
            // After a double click, this is the only answer that the browser reads.
            let browser_proof = self.guesses.browser_proof(&form.username);
            return reply(Opening::Repeated(pb::Approval { browser_proof, ..approval }));
        }
        if let State::SigningIn { attempt_id, .. } = &stored.transaction.state {
            let has_lapsed = attempts::write_off(&db, attempt_id, now).await?;
            if has_lapsed {
                db.commit().await?;
            }
            return reply(Opening::Busy(Busy { is_signing_in: !has_lapsed }));
        }

        let id = token::id();
        let next = stored.transaction.start_sign_in(&id, now)?;
        let guesser =
            self.guesses.guesser(&db, &form.username, address, &request.browser_proofs).await?;
        let verifier_hash = token::hash(form.approval(&stored).verifier);
        // Guesses that a limit refuses are just as much a sign of an attack.
        let count = |error: &ServiceError| {
            if matches!(error, ServiceError::Refused(_)) {
                self.monitor.count_failed_sign_in(stored.transaction.purpose.client());
            }
        };
        let admitted =
            request.proven || self.guesses.admit(&db, &guesser, now).await.inspect_err(count)?;
        // Closing an attempt takes this lock before the transaction's row, so this must too.
        let suspended = form.is_suspended(&db).await?;
        if !admitted || !Transactions(&db).advance(&stored, next).await? {
            return reply(Opening::Busy(Busy { is_signing_in: admitted }));
        }
        let purpose = &stored.transaction.purpose;
        let parties = Parties {
            username: Ledger(&db).knows(&form.username).await?.then_some(form.username),
            user_address: Some(address),
            method: (!request.proven).then_some(SignInMethod::Password),
            ..purpose.parties()
        };
        let started_at = self.context.clock.now();
        let attempt = Attempt {
            id: id.clone(),
            token_hash: stored.token_hash,
            guesser: Some(guesser),
            parties,
            started_at,
        };
        Attempts(&db).open(attempt).await?;
        db.commit().await?;
        reply(Opening::Opened(Opened {
            attempt_id: id,
            suspended,
            seal: stored.seal,
            verifier_hash,
            request: Some(stored.transaction.request().into()),
            ..purpose.into()
        }))
    }

    pub async fn extend_attempts(
        &self,
        request: pb::ExtendAttemptsRequest,
    ) -> Reply<pb::ExtendAttemptsResponse> {
        Attempts(self.context.database.writer())
            .extend(request.attempt_ids, self.context.clock.now())
            .await?;
        Ok(pb::ExtendAttemptsResponse {})
    }

    pub async fn close_attempt(
        &self,
        request: pb::CloseAttemptRequest,
    ) -> Reply<pb::CloseAttemptResponse> {
        let form: SignInForm = required("claim", request.claim)?;
        let outcome: Outcome = required("outcome", request.outcome)?;
        let unfinished =
            pb::UnfinishedRequest::join(request.unfinished_requests, request.unfinished);

        let db = self.context.database.write().await?;
        let now = self.context.clock.now();
        let attempt =
            attempts::close(&db, &request.attempt_id, &form.username, unfinished, now).await?;
        let username = form.username.clone();
        let approving = Approving {
            db: &db,
            caps: &self.context.caps,
            mails_new_grants: self.mails_new_grants,
            attempt_id: &request.attempt_id,
            attempt: attempt.as_ref(),
            form,
            now,
        };
        let mut result = match (outcome, &attempt) {
            (Outcome::Issued(certificate), _) => Some(
                approving.with_certificate(certificate.into(), optional(&request.method)?).await?,
            ),
            (Outcome::Authenticated(how), _) => {
                Some(approving.without_certificate(how.try_into()?).await?)
            }
            (Outcome::Refused(refused), _) => {
                approving.refuse(refused.detail, optional(&request.method)?).await.map(|()| None)?
            }
            (Outcome::WrongPassword(wrong), Some(attempt)) => {
                let mut entry =
                    Entry::new(now, EntryKind::FailedSignIn, attempt.parties.clone(), wrong.detail);
                if !entry.detail.is_empty() {
                    entry.parties.username = Some(username.clone());
                }
                self.count_failure(&db, attempt, entry).await.map(|()| None)?
            }
            (Outcome::Abandoned(_), Some(attempt)) => {
                attempts::release(&db, attempt, false).await.map(|()| None)?
            }
            (Outcome::WrongPassword(_) | Outcome::Abandoned(_), None) => None,
        };
        if let Some(Ok(approval)) = &mut result {
            approval.browser_proof = self.guesses.browser_proof(&username);
            if let Some(address) = attempt.and_then(|attempt| attempt.parties.user_address) {
                self.guesses.note_success(&db, &username, address, now).await?;
            }
        }
        db.commit().await?;
        Ok(pb::CloseAttemptResponse { approval: result.transpose()? })
    }

    pub fn get_guess_limit(
        &self,
        _: pb::GetGuessLimitRequest,
    ) -> Ready<Reply<pb::GetGuessLimitResponse>> {
        let limits = &self.context.limits;
        ready(Ok(pb::GetGuessLimitResponse {
            failures: limits.failures_per_name.get().into(),
            minutes: limits.failure_minutes.get().into(),
        }))
    }

    async fn count_failure(
        &self,
        db: &DbTransaction,
        attempt: &Attempt,
        entry: Entry,
    ) -> Result<(), DbErr> {
        self.monitor.count_failed_sign_in(attempt.parties.gateway.as_ref());
        if let Some(guesser) = &attempt.guesser {
            self.guesses.count_failure(db, &attempt.id, guesser, entry.at).await?;
        }
        attempts::release(db, attempt, true).await?;
        if entry.parties.username.is_some() {
            Ledger(db).append(entry).await
        } else {
            Monitor::record_for_stranger(db, entry).await
        }
    }
}
