use gatepass_proto::{
    Fault,
    transactions::{
        Approval, Claim, CloseAttemptRequest, EntryKind, IssuedCertificate,
        close_attempt_request::Outcome,
    },
};
use gatepass_runtime::{
    database::{ServiceError, insert},
    token,
};
use sea_orm::{ActiveValue::Set, DatabaseTransaction, IntoActiveModel, entity::prelude::*};

use super::release;
use crate::{
    Transactions, ledger,
    monitor::Signal,
    state::{self, State},
    tables::{attempt, entry, failure, transaction},
};

impl Transactions {
    /// Gives the way back to the gateway if a certificate was issued.
    pub async fn close_attempt(
        &self,
        request: CloseAttemptRequest,
    ) -> Result<Option<Approval>, ServiceError> {
        let CloseAttemptRequest { attempt_id, claim, outcome, unfinished } = request;
        let claim = claim.unwrap_or_default();
        let outcome =
            outcome.ok_or_else(|| Fault::invalid("outcome", "An attempt needs an outcome."))?;

        let db = self.database.write().await?;
        // Whoever deletes the row writes its result, so a repeated call writes nothing.
        let taken = attempt::Entity::delete_many().filter(attempt::Column::Id.eq(&attempt_id));
        let attempt = taken.exec_with_returning(&db).await?.pop();
        if let Some(attempt) = &attempt {
            for detail in unfinished {
                // A CA asks for the request only once it has accepted the password, so this is a real name.
                let entry = entry::Model {
                    username: claim.username.clone(),
                    detail,
                    ..attempt.entry(self.clock.now())
                };
                entry.append(&db, EntryKind::Unfinished).await?;
            }
        }
        let result = match (outcome, attempt) {
            (Outcome::Issued(certificate), attempt) => self
                .record_certificate(&db, &attempt_id, attempt, &claim, certificate)
                .await?
                .map(Some),
            (Outcome::WrongPassword(_), Some(attempt)) => {
                Ok(self.record_failure(&db, attempt).await.map(|()| None)?)
            }
            (Outcome::Abandoned(_), Some(attempt)) => {
                Ok(release(&db, &attempt, 0).await.map(|()| None)?)
            }
            (Outcome::WrongPassword(_) | Outcome::Abandoned(_), None) => Ok(None),
        };
        db.commit().await?;
        Ok(result?)
    }

    /// The certificate goes on the ledger even when the transaction can no longer deliver it.
    async fn record_certificate(
        &self,
        db: &DatabaseTransaction,
        attempt_id: &str,
        attempt: Option<attempt::Model>,
        claim: &Claim,
        certificate: IssuedCertificate,
    ) -> Result<Result<Approval, Fault>, DbErr> {
        let now = self.clock.now();
        let row = transaction::Entity::find_by_id(token::hash(&claim.token)).one(db).await?;
        let delivered = match (&attempt, &row) {
            (Some(attempt), Some(row)) if attempt.holds(row) => {
                approve(db, row, claim, certificate.chain_pem, now).await?
            }
            (_, Some(row)) if !row.state.is_open() => Err(row.state.refusal()),
            (_, Some(_)) => {
                Err(Fault::unavailable("a certificate was reported after its attempt had lapsed"))
            }
            (_, None) => Err(state::unknown()),
        };

        let context = attempt
            .map(|attempt| attempt.entry(now))
            .or_else(|| Some(entry::Model::about(row.as_ref()?, now)));
        let (kind, detail) = match delivered {
            Ok(_) => (EntryKind::Issued, certificate.detail),
            Err(_) => (
                EntryKind::Unfinished,
                format!("{} The transaction could no longer deliver it.", certificate.detail),
            ),
        };
        let entry = entry::Model {
            at: now,
            // On a repeated call, this keeps the first call's entry.
            source: Some(attempt_id.to_owned()),
            username: claim.username.clone(),
            gateway_name: certificate.gateway_name,
            serial: ledger::normal_serial(&certificate.serial),
            subject: certificate.subject,
            not_before: certificate.not_before,
            not_after: certificate.not_after,
            detail,
            ..context.unwrap_or_default()
        };
        entry.append(db, kind).await?;
        Ok(delivered.or_else(|fault| row.and_then(|row| row.earlier_approval(claim)).ok_or(fault)))
    }

    async fn record_failure(
        &self,
        db: &DatabaseTransaction,
        attempt: attempt::Model,
    ) -> Result<(), DbErr> {
        let now = self.clock.now();
        self.monitor.count(&attempt.consumer_key, Signal::FailedSignIn);
        attempt.entry(now).append(db, EntryKind::FailedSignIn).await?;
        release(db, &attempt, 1).await?;
        let attempt::Model { id, name_digest, address_key, .. } = attempt;
        insert(
            db,
            failure::Model { attempt_id: id, name_digest, address_key, at: now }
                .into_active_model(),
        )
        .await
    }
}

async fn approve(
    db: &DatabaseTransaction,
    row: &transaction::Model,
    claim: &Claim,
    chain_pem: String,
    now: i64,
) -> Result<Result<Approval, Fault>, DbErr> {
    if let Err(expired) = row.check_live(now) {
        return Ok(Err(expired));
    }
    let approval = row.approval(claim);
    let changes = transaction::ActiveModel {
        verifier_hash: Set(Some(token::hash(&approval.verifier))),
        username: Set(Some(claim.username.clone())),
        certificate: Set(Some(chain_pem)),
        ..transaction::ActiveModel::new()
    };
    // Only a denial can take a transaction from the attempt that holds it.
    Ok(if row.advance(db, State::Approved, changes).await? {
        Ok(approval)
    } else {
        Err(State::Denied.refusal())
    })
}
