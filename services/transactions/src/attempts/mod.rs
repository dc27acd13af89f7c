//! The issuer's side of a transaction: one attempt is one proof being checked.

mod close;
mod open;

use gatepass_database::{DbTransaction, ServiceError};
use gatepass_model::time;
use gatepass_proto::transactions::{Approval, Claim, EntryKind};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::Set, entity::prelude::*};

use crate::{
    Transactions,
    state::{MAX_FAILURES, State},
    tables::{access_token, attempt, entry, transaction},
};

/// Seconds for which an attempt outlives its issuer's last word. The issuer speaks every second.
pub(crate) const LEASE: i64 = 3;

impl Transactions {
    pub async fn extend_attempts(&self, ids: Vec<String>) -> Result<(), ServiceError> {
        let extend = attempt::Entity::update_many()
            .col_expr(attempt::Column::LeaseUntil, Expr::value(self.clock.now() + LEASE))
            .filter(attempt::Column::Id.is_in(ids));
        extend.exec(self.database.writer()).await?;
        Ok(())
    }

    /// Puts an attempt whose issuer has gone quiet on the ledger, and frees its transaction.
    /// False means that its lease has not run out, or that it is already closed.
    pub(crate) async fn reap(&self, db: &DbTransaction, id: &str) -> Result<bool, DbErr> {
        let now = self.clock.now();
        let lapsed = attempt::Entity::delete_many()
            .filter(attempt::Column::Id.eq(id))
            .filter(attempt::Column::LeaseUntil.lt(now));
        let Some(attempt) = lapsed.exec_with_returning(db).await?.pop() else { return Ok(false) };
        let detail = format!(
            "The issuer never reported on an attempt begun at {}. The CA may have signed a certificate.",
            time::rfc3339(attempt.started_at)
        );
        entry::Model { detail, ..attempt.entry(now) }.append(db, EntryKind::Unfinished).await?;
        release(db, &attempt, 0).await?;
        Ok(true)
    }
}

/// Whoever deletes an attempt's row writes its result, so a repeated call writes nothing.
pub(crate) async fn take(
    db: &DbTransaction,
    id: &str,
    username: &str,
    unfinished: Vec<String>,
    now: i64,
) -> Result<Option<attempt::Model>, DbErr> {
    let taken = attempt::Entity::delete_many().filter(attempt::Column::Id.eq(id));
    let Some(attempt) = taken.exec_with_returning(db).await?.pop() else { return Ok(None) };
    for detail in unfinished {
        // A CA asks for the request only once it has accepted the proof, so this is a real name.
        let entry = entry::Model { username: username.to_owned(), detail, ..attempt.entry(now) };
        entry.append(db, EntryKind::Unfinished).await?;
    }
    Ok(Some(attempt))
}

/// Hands the access token or the transaction back for another attempt, unless it has had its last.
pub(crate) async fn release(
    db: &DbTransaction,
    attempt: &attempt::Model,
    more_failures: i64,
) -> Result<(), DbErr> {
    let free = access_token::Entity::update_many()
        .col_expr(access_token::Column::AttemptId, Expr::value(None::<String>))
        .filter(access_token::Column::Hash.eq(attempt.token_hash.clone()))
        .filter(access_token::Column::AttemptId.eq(&attempt.id));
    free.exec(db).await?;
    let row = transaction::Entity::find_by_id(attempt.token_hash.clone()).one(db).await?;
    let Some(row) = row.filter(|row| attempt.holds(row)) else { return Ok(()) };
    let failures = row.failures + more_failures;
    let next = if failures < MAX_FAILURES { State::Pending } else { State::Exhausted };
    // If this loses a race, the user has denied the request, and there is nothing to hand back.
    row.advance(
        db,
        next,
        transaction::ActiveModel { failures: Set(failures), ..transaction::ActiveModel::new() },
    )
    .await
    .map(drop)
}

impl attempt::Model {
    fn holds(&self, row: &transaction::Model) -> bool {
        row.attempt_id.as_ref() == Some(&self.id)
    }

    pub(crate) fn entry(&self, at: i64) -> entry::Model {
        entry::Model {
            at,
            username: self.username.clone(),
            consumer_key: self.consumer_key.clone(),
            gateway_name: self.gateway_name.clone(),
            user_address: self.user_address.clone(),
            gateway_address: self.gateway_address.clone(),
            ..entry::Model::default()
        }
    }
}

impl transaction::Model {
    /// Only the verifier's hash is stored, yet a second click needs the verifier itself. So it is
    /// derived from a secret that only the page which signed in has, and which is never stored.
    fn approval(&self, claim: &Claim) -> Approval {
        let verifier = token::derive(
            &claim.page_secret,
            &[&self.salt, claim.token.as_bytes(), claim.username.as_bytes()],
        );
        Approval { callback: self.callback.clone(), verifier, purpose: self.purpose().into() }
    }

    /// The approval that this very claim has already won, if it has.
    fn earlier_approval(&self, claim: &Claim) -> Option<Approval> {
        let hash = self.verifier_hash.as_ref()?;
        Some(self.approval(claim)).filter(|approval| token::hash(&approval.verifier) == *hash)
    }
}
