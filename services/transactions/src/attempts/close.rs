use gatepass_database::{DbTransaction, ServiceError, insert};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        Approval, Claim, CloseAttemptRequest, EntryKind, IssuedCertificate, Purpose,
        close_attempt_request::{Authenticated, Outcome},
    },
};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::Set, IntoActiveModel, entity::prelude::*};

use super::{release, take};
use crate::{
    Transactions, grants,
    monitor::Signal,
    state::{self, State},
    tables::{attempt, entry, failure, transaction},
};

/// An attempt that is being closed.
struct Closing<'a> {
    db: &'a DbTransaction,
    /// Absent if it has lapsed, or if this call is a repeat.
    attempt: Option<attempt::Model>,
    claim: Claim,
    now: i64,
}

/// The inner error is a refusal, which is committed like a success.
type Verdict = Result<Result<Approval, Fault>, DbErr>;

impl Transactions {
    /// Gives the way back to the gateway if the user has signed in.
    pub async fn close_attempt(
        &self,
        request: CloseAttemptRequest,
    ) -> Result<Option<Approval>, ServiceError> {
        let CloseAttemptRequest { attempt_id, claim, outcome, unfinished } = request;
        let claim = claim.unwrap_or_default();
        let outcome =
            outcome.ok_or_else(|| Fault::invalid("outcome", "An attempt needs an outcome."))?;

        let db = self.database.write().await?;
        let now = self.clock.now();
        let attempt = take(&db, &attempt_id, &claim.username, unfinished, now).await?;
        let closing = Closing { db: &db, attempt, claim, now };
        let result = match (outcome, &closing.attempt) {
            (Outcome::Issued(certificate), _) => {
                closing.certificate(&attempt_id, certificate).await?.map(Some)
            }
            (Outcome::Authenticated(how), _) => closing.authentication(how).await?.map(Some),
            (Outcome::WrongPassword(_), Some(attempt)) => {
                Ok(self.record_failure(&db, attempt).await.map(|()| None)?)
            }
            (Outcome::Abandoned(_), Some(attempt)) => {
                Ok(release(&db, attempt, 0).await.map(|()| None)?)
            }
            (Outcome::WrongPassword(_) | Outcome::Abandoned(_), None) => Ok(None),
        };
        db.commit().await?;
        Ok(result?)
    }

    async fn record_failure(
        &self,
        db: &DbTransaction,
        attempt: &attempt::Model,
    ) -> Result<(), DbErr> {
        let now = self.clock.now();
        if !attempt.consumer_key.is_empty() {
            self.monitor.count(&attempt.consumer_key, Signal::FailedSignIn);
        }
        attempt.entry(now).append(db, EntryKind::FailedSignIn).await?;
        release(db, attempt, 1).await?;
        let attempt::Model { id, name_digest, address_key, .. } = attempt.clone();
        let row = failure::Model { attempt_id: id, name_digest, address_key, at: now };
        insert(db, row.into_active_model()).await
    }
}

impl Closing<'_> {
    /// The certificate goes on the ledger even when the transaction can no longer deliver it.
    async fn certificate(&self, attempt_id: &str, mut certificate: IssuedCertificate) -> Verdict {
        let row = self.transaction().await?;
        let verdict =
            self.approve(row.as_ref(), Some(std::mem::take(&mut certificate.chain_pem))).await?;
        self.entry(row.as_ref())
            .append_certificate(self.db, attempt_id, certificate, verdict.is_ok())
            .await?;
        Ok(self.or_earlier(verdict, row))
    }

    async fn authentication(&self, how: Authenticated) -> Verdict {
        let row = self.transaction().await?;
        let verdict = self.approve(row.as_ref(), None).await?;
        if let (Ok(approval), Some(row)) = (&verdict, &row)
            && let Some(asked) = row.authorization()
        {
            grants::create(self.db, row, asked, &approval.verifier, how, self.entry(Some(row)))
                .await?;
        }
        Ok(self.or_earlier(verdict, row))
    }

    async fn approve(
        &self,
        row: Option<&transaction::Model>,
        chain_pem: Option<String>,
    ) -> Verdict {
        let (attempt, row) = match (&self.attempt, row) {
            (Some(attempt), Some(row)) if attempt.holds(row) => (attempt, row),
            (_, Some(row)) if !row.state.is_open() => return Ok(Err(row.state.refusal())),
            (_, Some(_)) => {
                return Ok(Err(Fault::new(
                    Reason::Conflict,
                    "The sign-in was interrupted. Please try again.",
                )));
            }
            (_, None) => return Ok(Err(state::unknown())),
        };
        if let Err(expired) = row.check_live(self.now) {
            return Ok(Err(expired));
        }
        if grants::is_suspended(self.db, &self.claim.username).await? {
            release(self.db, attempt, 0).await?;
            let entry = entry::Model {
                detail: "The user is suspended.".to_owned(),
                ..self.entry(Some(row))
            };
            entry.append(self.db, EntryKind::FailedSignIn).await?;
            let message =
                "This account has been suspended here. Please contact this site's support.";
            return Ok(Err(Fault::new(Reason::UserSuspended, message)));
        }
        if chain_pem.is_some() != (row.purpose() == Purpose::Oauth1) {
            release(self.db, attempt, 0).await?;
            return Ok(Err(Fault::internal("an outcome does not fit its transaction")));
        }
        let approval = row.approval(&self.claim);
        let changes = transaction::ActiveModel {
            verifier_hash: Set(Some(token::hash(&approval.verifier))),
            username: Set(Some(self.claim.username.clone())),
            certificate: Set(chain_pem),
            ..transaction::ActiveModel::new()
        };
        // Only a denial can take a transaction from the attempt that holds it.
        let won = row.advance(self.db, State::Approved, changes).await?;
        Ok(if won { Ok(approval) } else { Err(State::Denied.refusal()) })
    }

    async fn transaction(&self) -> Result<Option<transaction::Model>, DbErr> {
        transaction::Entity::find_by_id(token::hash(&self.claim.token)).one(self.db).await
    }

    /// The name has been proved by now, so it is not a mistyped password.
    fn entry(&self, row: Option<&transaction::Model>) -> entry::Model {
        let context = match (&self.attempt, row) {
            (Some(attempt), _) => attempt.entry(self.now),
            (None, Some(row)) => entry::Model::about(row, self.now),
            (None, None) => entry::Model { at: self.now, ..entry::Model::default() },
        };
        entry::Model { username: self.claim.username.clone(), ..context }
    }

    fn or_earlier(
        &self,
        verdict: Result<Approval, Fault>,
        row: Option<transaction::Model>,
    ) -> Result<Approval, Fault> {
        verdict.or_else(|fault| row.and_then(|row| row.earlier_approval(&self.claim)).ok_or(fault))
    }
}
