//! The issuer's own copy of the log of revocations.
//!
//! No writer to the database can reach it. So a grant that the issuer has seen end stays ended, and what
//! a restore or an intruder takes from the log is given back.

mod differences;
mod entry;
mod log;

use std::{
    collections::HashSet,
    mem,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use differences::Differences;
use entry::{Entry, GrantKey};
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
use parking_lot::Mutex;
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
    path: PathBuf,
    /// It is opened at its first use, so that `config check` makes no file.
    log: OnceLock<Log>,
    read_at: Mutex<Option<Instant>>,
    /// The store has passed these as live, though they have ended.
    revived: Mutex<HashSet<GrantKey>>,
    /// When the whole log was last compared with the store's, by the steady clock.
    compared_at: sync::Mutex<Option<i64>>,
}

impl Revocations {
    pub fn new(transactions: Channel, seals: Arc<Seals>, path: PathBuf) -> Self {
        Self {
            transactions: RevocationServiceClient::new(transactions),
            seals,
            path,
            log: OnceLock::new(),
            read_at: Mutex::default(),
            revived: Mutex::default(),
            compared_at: sync::Mutex::default(),
        }
    }

    /// For a grant that the store has just passed as live.
    pub fn has_ended(&self, grant: &GrantId) -> Result<bool, Fault> {
        let Some(grant) = GrantKey::parse(grant) else { return Ok(false) };
        let has_ended =
            !self.log().and_then(|log| log.ends_of(grant)).map_err(Fault::unavailable)?.is_empty();
        if has_ended {
            self.revived.lock().insert(grant);
        }
        Ok(has_ended)
    }

    /// Reads the log, unless it may be out of date.
    pub fn with_fresh<T>(&self, read: impl FnOnce(&Log) -> Result<T>) -> Result<T, Fault> {
        if self.read_at.lock().is_none_or(|at| at.elapsed() > FRESH) {
            return Err(Fault::unavailable("the issuer's log of revocations may be out of date"));
        }
        self.log().and_then(read).map_err(Fault::unavailable)
    }

    /// Reads what is new. It compares the whole log at the start, each hour, and if the store's has changed.
    pub async fn follow(&self) -> Result<()> {
        let (mut compared_at, steady) = (self.compared_at.lock().await, self.seals.clock.steady());
        if compared_at.is_none_or(|at| at < steady - HOUR) || !self.read_new().await? {
            let is_serving = compared_at.is_some();
            // One that fails may leave the two logs ending alike, so it must stay due.
            *compared_at = is_serving.then_some(i64::MIN);
            self.compare(is_serving).await?;
            *compared_at = Some(steady);
        }
        let revived = mem::take(&mut *self.revived.lock());
        if !revived.is_empty() {
            let entries = revived.into_iter().map(|grant| self.log()?.ends_of(grant));
            let entries = entries.collect::<Result<Vec<_>>>()?.concat();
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

    fn log(&self) -> Result<&Log> {
        match self.log.get() {
            Some(log) => Ok(log),
            None => Log::open(&self.path).map(|log| self.log.get_or_init(|| log)),
        }
    }

    /// False means that the store's log no longer goes on from this one.
    async fn read_new(&self) -> Result<bool> {
        loop {
            let (asked_at, last) = (Instant::now(), self.log()?.last()?);
            let page = self.read_after(last.as_ref().map_or(0, |it| it.number), false).await?;
            if page.awaits_issuer || page.previous.map(Entry::new) != last {
                return Ok(false);
            }
            let is_last = page.entries.is_empty();
            self.log()?
                .change(Vec::new(), page.entries.into_iter().map(Entry::new).collect())
                .await?;
            // While a large revocation goes on, nodes must still get what there is so far.
            *self.read_at.lock() = Some(asked_at);
            if is_last {
                return Ok(true);
            }
        }
    }

    /// Gives back what the store has lost, and then takes its log for ours.
    async fn compare(&self, is_serving: bool) -> Result<()> {
        let newest = self.log()?.newest()?;
        // The store's word could only make us keep things for longer.
        let surely =
            self.seals.clock.read().surely.min(self.read_after(newest, true).await?.surely);
        let mut meanwhile =
            Meanwhile { followed_at: is_serving.then(Instant::now), revocations: self };
        let mut next = Some(0);
        while let Some(after) = next {
            next = self.log()?.forget_expired(after, surely).await?;
            meanwhile.follow().await?;
        }
        let (mut found, last, their_newest) = self.differences(surely, &mut meanwhile).await?;
        let (missing, misplaced) = (found.missing(surely), found.misplaced(surely));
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
            || their_newest < newest
            || !missing.is_empty()
            || !misplaced.is_empty()
        {
            self.give_back(&misplaced, newest, false).await?;
            self.give_back(&missing, newest, true).await?;
            let (again, _, their_newest) = self.differences(surely, &mut meanwhile).await?;
            let is_whole = their_newest >= newest && again.missing(surely).is_empty();
            ensure!(is_whole, "transactions has not taken back the revocations that it had lost");
            // Whatever it has slipped in since has not been given back, so it cannot be taken.
            let known: HashSet<_> =
                found.theirs.iter().map(|it| (it.number, &it.content)).collect();
            let is_still = again.theirs.iter().all(|it| known.contains(&(it.number, &it.content)));
            ensure!(is_still, "the log of revocations changed while it was being mended");
            found = again;
        }
        self.log()?.change(found.ours.iter().map(|it| it.number).collect(), found.theirs).await?;
        self.read_new().await.map(drop)
    }

    /// Reads the store's whole log, and adds to ours what comes after it. Also gives the last reply, which
    /// has no entries, and the store's newest number.
    async fn differences(
        &self,
        surely: i64,
        meanwhile: &mut Meanwhile<'_>,
    ) -> Result<(Differences, ReadRevocationsResponse, i64)> {
        let (mut found, mut after) = (Differences::default(), 0);
        loop {
            let newest = self.log()?.newest()?;
            let mut page = self.read_after(after, true).await?;
            let mut theirs: Vec<_> = page.entries.drain(..).map(Entry::new).collect();
            let last = theirs.last().map(|it| it.number);
            let ours = self.log()?.between(after, last.unwrap_or(newest).min(newest))?;
            found.add(ours, &theirs, newest, surely);
            let Some(last) = last else { return Ok((found, page, after)) };
            theirs.retain(|it| it.number > newest);
            self.log()?.change(Vec::new(), theirs).await?;
            after = last;
            meanwhile.follow().await?;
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
        let numbers = [after].into_iter().chain(page.entries.iter().map(|it| it.number));
        ensure!(numbers.is_sorted_by(|a, b| a < b), "the log of revocations is out of order");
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

/// A long log takes many seconds to compare, and nodes must still get news meanwhile.
struct Meanwhile<'a> {
    revocations: &'a Revocations,
    /// It is `None` during the first comparison, since nothing is signed before that.
    followed_at: Option<Instant>,
}

impl Meanwhile<'_> {
    async fn follow(&mut self) -> Result<()> {
        if self.followed_at.is_some_and(|at| at.elapsed() > FRESH / 10) {
            self.revocations.read_new().await?;
            self.followed_at = Some(Instant::now());
        }
        Ok(())
    }
}
