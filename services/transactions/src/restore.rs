//! The one step that a database needs after it has been restored from a backup.

use anyhow::Result;
use gatepass_database::Database;
use gatepass_model::ledger::{Entry, EntryKind, Parties};
use gatepass_server::Clock;

use crate::store::{Grants, Ledger, Mark, Marks, Revocations};

/// More entries than a site writes in a second, and between two backups.
const IDS_PER_SECOND: i64 = 1000;
const LEAST_SKIP: i64 = 1_000_000_000;

pub struct Recovered {
    /// Each of them will take its gateway's newest refresh token.
    pub grants: u64,
    /// The ledger goes on from this entry.
    pub ledger_id: i64,
}

/// It does no harm to run this twice.
pub async fn recover(database: &Database, clock: &Clock) -> Result<Recovered> {
    let (db, now) = (database.write_many().await?, clock.now());
    // Certificates and nodes have numbers that the backup lacks. Going by the time keeps clear of those
    // from an earlier restore of the same backup too.
    let beyond = |newest: i64| (newest + LEAST_SKIP).max(now * IDS_PER_SECOND);
    let grants = Grants(&db).mark_restored().await?;
    let ledger_id = beyond(Ledger(&db).newest_id().await?);
    let detail = "restored the database from a backup, so the entries since that are lost";
    let entry = Entry::new(now, EntryKind::StaffAction, Parties::default(), detail);
    Ledger(&db).append_as(ledger_id, entry).await?;
    let newest = Revocations(&db).newest().await?.map_or(0, |entry| entry.number);
    Revocations(&db).append(Vec::new(), beyond(newest)).await?;
    Marks(&db).advance(Mark::Restored, now).await?;
    Marks(&db).clear(Mark::Swept).await?;
    db.commit().await?;
    Ok(Recovered { grants, ledger_id })
}
