//! Tells the clusters' nodes, through the log of revocations, to stop what grants have started.
//!
//! A job can outlive its grant's row, so grants are found by their approvals in the ledger.

use gatepass_database::DbTransaction;
use gatepass_model::{
    ConsumerKey, GrantId,
    ledger::{ClientRef, Entry, EntryKind, Parties},
    paging::{MAX_PAGE_SIZE, Page},
    time::DAY,
};
use gatepass_proto::transactions::{LedgerEntry, Revocation, revocation::Gateway};
use gatepass_secrets::token;
use gatepass_store::ServiceError;
use sea_orm::DbErr;

use crate::{
    Context,
    store::{Ledger, Revocations, Search, Tenure},
};

/// A node that has been away for longer than this does not hear of it.
const KEPT_FOR: i64 = 7 * DAY;

/// The grants whose jobs are to be stopped. They must have ended already.
#[derive(Default)]
pub(crate) struct Stopping<'a> {
    pub grant: Option<GrantId>,
    /// Only those that were approved within these.
    pub owner: Option<Vec<Tenure>>,
    /// Only those that act as this shared account.
    pub run_as: Option<String>,
    /// The member of staff who asked.
    pub actor: Option<&'a str>,
    /// What the ledger adds about who asked, if that was neither staff nor the approver.
    pub note: &'a str,
}

impl Stopping<'_> {
    /// Says whether there is any such grant.
    pub async fn stop(&self, context: &Context) -> Result<bool, ServiceError> {
        let (ledger, mut next, mut is_any) =
            (Ledger(context.database.reader()), String::new(), false);
        loop {
            let (grant, run_as) = (self.grant.clone(), self.run_as.clone());
            let search =
                Search { grant, run_as, kinds: vec![EntryKind::Granted], ..Search::default() };
            let page = Page::new(MAX_PAGE_SIZE, &next)?;
            let found = match &self.owner {
                Some(tenures) => ledger.search_within(tenures.clone(), search, &page).await?,
                None => ledger.search(search, &page).await?,
            };
            is_any |= !found.entries.is_empty();
            let db = context.database.write_many().await?;
            self.log(&db, found.entries, context.clock.now()).await?;
            db.commit().await?;
            next = found.next_page_token;
            if next.is_empty() {
                context.list.try_update().await;
                return Ok(is_any);
            }
        }
    }

    async fn log(
        &self,
        db: &DbTransaction,
        approvals: Vec<LedgerEntry>,
        now: i64,
    ) -> Result<(), DbErr> {
        // Taking this first keeps two people who stop the same grants from waiting for each other.
        Revocations(db).lock().await?;
        let mut entries = Vec::new();
        for LedgerEntry { grant_id, username, run_as, consumer_key, gateway_name: name, .. } in
            approvals
        {
            let parties = Parties {
                username: username.parse().ok(),
                run_as: run_as.parse().ok(),
                gateway: consumer_key
                    .parse()
                    .ok()
                    .map(|consumer_key| ClientRef { consumer_key, name }),
                grant: grant_id.parse().ok(),
                ..Parties::default()
            };
            let detail =
                format!("The nodes were told to stop the jobs of grant {grant_id}{}.", self.note);
            let entry = Entry::new(now, EntryKind::StopJobs, parties, detail);
            let entry = Entry { actor: self.actor.map(str::to_owned), ..entry };
            // Once a day is enough, and keeps a user who clicks again and again from filling the log.
            if Ledger(db).append_once(&format!("stop {grant_id} {}", now / DAY), entry).await? {
                entries.push(Revocation { grant_id, ends_grant: true, ..stop(now) });
            }
        }
        Revocations(db).append(entries, 0).await
    }
}

/// One entry covers all that the gateway has ever had, and nothing that it gets if it is reinstated.
pub(super) async fn stop_for_gateway(
    db: &DbTransaction,
    gateway: &ConsumerKey,
    now: i64,
) -> Result<(), DbErr> {
    let (digest, last_entry) = (token::hash(&**gateway), Ledger(db).newest_id().await?);
    let entry = Revocation { gateway: Some(Gateway { digest, last_entry }), ..stop(now) };
    Revocations(db).append(vec![entry], 0).await
}

fn stop(now: i64) -> Revocation {
    Revocation { stops_jobs: true, until: now + KEPT_FOR, ..Revocation::default() }
}
