//! How an attempt ends, whether it was for a sign-in or for a renewal.

use gatepass_database::DbTransaction;
use gatepass_model::{
    Username,
    ledger::{Entry, EntryKind, Parties, Unfinished},
    time,
};
use sea_orm::DbErr;

use crate::store::{AccessTokens, Attempt, Attempts, Ledger, Lookup, Transactions};

/// Closes an attempt, and puts its unfinished requests on the ledger. There is none to give if it
/// has lapsed, or if this call is a repeat.
pub async fn close(
    db: &DbTransaction,
    id: &str,
    username: &Username,
    unfinished: Vec<Unfinished>,
    now: i64,
) -> Result<Option<Attempt>, DbErr> {
    let Some(attempt) = Attempts(db).take(id).await? else { return Ok(None) };
    for Unfinished { ca, detail } in unfinished {
        // A CA asks for the request only once it has accepted the proof, so this is a real name.
        let parties = Parties { username: Some(username.clone()), ..attempt.parties.clone() };
        Ledger(db)
            .append(Entry { ca, ..Entry::new(now, EntryKind::Unfinished, parties, detail) })
            .await?;
    }
    Ok(Some(attempt))
}

/// Puts an attempt whose issuer has gone quiet on the ledger, and frees what it held. False means
/// that its lease has not run out, or that it is already closed.
pub async fn write_off(db: &DbTransaction, id: &str, now: i64) -> Result<bool, DbErr> {
    let Some(attempt) = Attempts(db).take_lapsed(id, now).await? else { return Ok(false) };
    release(db, &attempt, false).await?;
    let detail = format!(
        "The issuer never reported on an attempt begun at {}. The CA may have signed a certificate.",
        time::rfc3339(attempt.started_at)
    );
    Ledger(db).append(Entry::new(now, EntryKind::Unfinished, attempt.parties, detail)).await?;
    Ok(true)
}

/// Hands the access token or the transaction back for another attempt, unless it has had its last.
pub async fn release(
    db: &DbTransaction,
    attempt: &Attempt,
    wrong_password: bool,
) -> Result<(), DbErr> {
    if attempt.guesser.is_none() {
        return AccessTokens(db).give_back(&attempt.token_hash, &attempt.id).await;
    }
    if let Some(stored) = Transactions(db).find(Lookup::TokenHash(&attempt.token_hash)).await?
        && let Some(next) = stored.transaction.release(&attempt.id, wrong_password)
    {
        // If this loses a race, the user has denied the request, and there is nothing to hand back.
        Transactions(db).advance(&stored, next).await.map(drop)?;
    }
    Ok(())
}
