//! The issuer's own copy of the log of revocations.
//!
//! No writer to the database can reach it. So a grant that the issuer has seen end stays ended, and what
//! a restore or an intruder takes from the log is given back.

mod file;
mod log;

use std::{
    collections::HashSet,
    mem,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use file::LogFile;
use gatepass_model::{
    GrantId,
    time::{HOUR, MINUTE},
};
use gatepass_proto::{
    Fault,
    transactions::{
        ReadRevocationsRequest, ReadRevocationsResponse, RestoreRevocationsRequest, Revocation,
        revocation_service_client::RevocationServiceClient,
    },
};
use gatepass_rpc::Channel;
pub(crate) use log::Log;
use log::{Entry, GrantKey};
use parking_lot::{Mutex, RwLock};
use tokio::sync;

use crate::seals::Seals;

/// A signature says that the log was whole at its time, so none is made on an older reading.
const FRESH: Duration = Duration::from_secs(5);
/// With these, a call stays within gRPC's 4 MB.
const RESTORED_AT_ONCE: usize = 100;
const NUMBERS_PER_SECOND: i64 = 1_000_000;

pub(crate) struct Revocations {
    transactions: RevocationServiceClient<Channel>,
    seals: Arc<Seals>,
    log: RwLock<Log>,
    read_at: Mutex<Option<Instant>>,
    /// The store has passed these as live, though they have ended.
    revived: Mutex<HashSet<GrantKey>>,
    follower: sync::Mutex<Follower>,
}

struct Follower {
    file: LogFile,
    /// When the whole log was last compared with the store's, by the steady clock.
    compared_at: Option<i64>,
}

impl Revocations {
    pub fn new(transactions: Channel, seals: Arc<Seals>, path: PathBuf) -> Result<Self> {
        let (file, log) = LogFile::open(path)?;
        Ok(Self {
            transactions: RevocationServiceClient::new(transactions),
            seals,
            log: log.into(),
            read_at: Mutex::default(),
            revived: Mutex::default(),
            follower: Follower { file, compared_at: None }.into(),
        })
    }

    /// For a grant that the store has just passed as live.
    pub fn has_ended(&self, grant: &GrantId) -> bool {
        let ended = GrantKey::parse(grant).filter(|key| self.log.read().has_ended(*key));
        self.revived.lock().extend(ended);
        ended.is_some()
    }

    /// Reads the log, unless it may be out of date.
    pub fn with_fresh<T>(&self, read: impl FnOnce(&Log) -> T) -> Result<T, Fault> {
        if self.read_at.lock().is_none_or(|at| at.elapsed() > FRESH) {
            return Err(Fault::unavailable("the issuer's log of revocations may be out of date"));
        }
        Ok(read(&self.log.read()))
    }

    /// Reads what is new. It compares the whole log at the start, each hour, and if the store's has changed.
    pub async fn follow(&self) -> Result<()> {
        let (follower, steady) = (&mut *self.follower.lock().await, self.seals.clock.steady());
        if follower.compared_at.is_none_or(|at| steady - at > HOUR)
            || !self.read_new(follower).await?
        {
            self.compare(follower).await?;
            follower.compared_at = Some(steady);
        }
        let revived = mem::take(&mut *self.revived.lock());
        if !revived.is_empty() {
            let entries = self.log.read().ends_of(&revived);
            // A grant may also have ended while its request was under way.
            let count = self.give_back(&entries, 0, false).await?;
            if count > 0 {
                let first =
                    entries.first().map(|entry| entry.message().grant_id).unwrap_or_default();
                let what = format!(
                    "Grants that had ended were found standing, and have been ended again: {count}, such as {first}."
                );
                self.seals.alert("revocations_lost", &what).await;
            }
        }
        Ok(())
    }

    /// False means that the store's log no longer goes on from this one.
    async fn read_new(&self, follower: &mut Follower) -> Result<bool> {
        loop {
            let (asked_at, after) = (Instant::now(), self.log.read().newest());
            let page = self.read_after(after, false).await?;
            if page.awaits_issuer || !self.log.read().ends_with(page.previous) {
                return Ok(false);
            }
            if page.entries.is_empty() {
                *self.read_at.lock() = Some(asked_at);
                return Ok(true);
            }
            let new = self.log.write().extend(page.entries)?;
            follower.file.append(&new).await;
            // While a large revocation goes on, nodes must still get what there is so far.
            *self.read_at.lock() = Some(asked_at);
        }
    }

    /// Gives back what the store has lost, and then takes its log for ours.
    async fn compare(&self, follower: &mut Follower) -> Result<()> {
        let mut theirs = Log::default();
        let last = self.read_rest(&mut theirs, follower).await?;
        // The store's word could only make us keep things for longer.
        let surely = self.seals.clock.read().surely.min(last.surely);
        let (newest, (missing, misplaced)) = {
            let ours = self.log.read();
            (ours.newest(), ours.differences(&theirs, surely))
        };
        // The store may have swept an entry that is about to expire by our clock.
        let soon = self.seals.clock.now().max(last.now) + 2 * MINUTE;
        let count = missing.iter().filter(|entry| entry.message().until > soon).count();
        if count > 0 {
            let what = format!(
                "The log of revocations has lost {count} entries, up to number {newest}. They are being put back."
            );
            if last.awaits_issuer {
                tracing::info!(what, "the database was restored");
            } else {
                self.seals.alert("revocations_lost", &what).await;
            }
        }
        if last.awaits_issuer
            || theirs.newest() < newest
            || !missing.is_empty()
            || !misplaced.is_empty()
        {
            self.give_back(&misplaced, newest, false).await?;
            self.give_back(&missing, newest, true).await?;
            self.read_rest(&mut theirs, follower).await?;
            let is_whole = theirs.newest() >= newest
                && self.log.read().differences(&theirs, surely).0.is_empty();
            ensure!(is_whole, "transactions has not taken back the revocations that it had lost");
        }
        theirs.forget_expired(surely);
        follower.file.replace(theirs.entries()).await;
        *self.log.write() = theirs;
        self.read_new(follower).await.map(drop)
    }

    /// Gives the last reply, which has no entries.
    async fn read_rest(
        &self,
        log: &mut Log,
        follower: &mut Follower,
    ) -> Result<ReadRevocationsResponse> {
        let mut followed_at = Instant::now();
        loop {
            let page = self.read_after(log.newest(), true).await?;
            if page.entries.is_empty() {
                return Ok(page);
            }
            log.extend(page.entries)?;
            // A long log takes many seconds to read, and nodes must still get news meanwhile.
            if follower.compared_at.is_some() && followed_at.elapsed() > FRESH / 10 {
                self.read_new(follower).await?;
                followed_at = Instant::now();
            }
        }
    }

    async fn read_after(&self, after: i64, needs_latest: bool) -> Result<ReadRevocationsResponse> {
        let now = self.seals.clock.now();
        let request = ReadRevocationsRequest { after, now, needs_latest };
        let page = self.transactions.clone().read_revocations(request).await?.into_inner();
        self.seals.clock.hear("transactions", page.now);
        // One huge number would leave none for later entries, even after a restore. A fixed limit
        // could be reached in the same way, so this one grows.
        let is_possible =
            |entry: &Revocation| entry.number <= now.saturating_mul(NUMBERS_PER_SECOND);
        ensure!(
            page.entries.iter().all(is_possible),
            "the log of revocations has a number that is too large"
        );
        Ok(page)
    }

    /// Counts the grants that the store had to end again.
    async fn give_back(&self, entries: &[Entry], after: i64, is_last: bool) -> Result<u32> {
        let mut count = 0;
        let batches = entries.chunks(RESTORED_AT_ONCE).map(|batch| (batch, false));
        for (batch, is_last) in batches.chain(is_last.then_some((&[][..], true))) {
            let entries: Vec<Revocation> = batch.iter().map(Entry::message).collect();
            let request = RestoreRevocationsRequest { entries, after, is_last };
            count += self
                .transactions
                .clone()
                .restore_revocations(request)
                .await?
                .get_ref()
                .grants_ended;
        }
        Ok(count)
    }
}
