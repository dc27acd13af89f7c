//! This replica's view of the log of revocations. Callers are answered from it, with no query.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Duration,
};

use gatepass_database::Database;
use gatepass_proto::{Fault, transactions::Revocation};
use gatepass_secrets::token;
use gatepass_server::CheckedClock;
use gatepass_store::ServiceError;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use sea_orm::DbErr;
use tokio::{
    sync,
    time::{Instant, timeout},
};

use crate::store::{Mark, Marks, Revocations};

/// An older view is given to nobody. It is read again several times as often.
const FRESH: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(5);
/// Expired serials leave the list together, this many seconds apart, so that it seldom changes.
const PRUNE_EVERY: i64 = 60;

pub struct RevocationList {
    database: Database,
    clock: CheckedClock,
    reading: sync::Mutex<()>,
    view: Mutex<View>,
}

#[derive(Default)]
struct View {
    head: Head,
    /// The serials, by the period after which they may leave the list. Nothing else takes one off, not
    /// even a restore. There may be millions, so each takes only its eight bytes.
    serials: BTreeMap<i64, Vec<u64>>,
    /// The periods that have had serials added since they were last sorted and rid of repeats.
    unsorted: BTreeSet<i64>,
    snapshot: Option<Arc<Snapshot>>,
    read_at: Option<Instant>,
}

#[derive(Clone, Default)]
pub(crate) struct Head {
    pub newest: Option<Arc<Revocation>>,
    pub awaits_issuer: bool,
}

pub(crate) struct Snapshot {
    /// In ascending order.
    pub serials: Vec<u64>,
    pub digest: Vec<u8>,
}

impl RevocationList {
    pub(crate) fn new(database: Database, clock: CheckedClock) -> Self {
        Self { database, clock, reading: sync::Mutex::default(), view: Mutex::default() }
    }

    /// Logs what has ended, and reads what any replica has logged.
    pub async fn update(&self) -> Result<(), DbErr> {
        let _reading = self.reading.lock().await;
        self.read().await
    }

    /// For after a commit, which stands whether or not this works. The next update does what is left.
    pub(crate) async fn try_update(&self) {
        if let Ok(_reading) = timeout(PATIENCE, self.reading.lock()).await
            && let Err(error) = self.read().await
        {
            tracing::warn!(%error, "a revocation will be logged later");
        }
    }

    pub(crate) async fn head(&self) -> Result<Head, ServiceError> {
        if !self.is_fresh() {
            let late = |_| Fault::unavailable("the log of revocations is still being read");
            let _reading = timeout(PATIENCE, self.reading.lock()).await.map_err(late)?;
            if !self.is_fresh() {
                self.read().await?;
            }
        }
        Ok(self.view.lock().head.clone())
    }

    pub(crate) async fn snapshot(&self) -> Result<Arc<Snapshot>, ServiceError> {
        if self.head().await?.awaits_issuer {
            let why = "after a restore, there is no revocation list until an issuer has started";
            return Err(Fault::unavailable(why).into());
        }
        let view = &mut *self.view.lock();
        view.prune(self.clock.read().surely);
        Ok(view.snapshot())
    }

    fn is_fresh(&self) -> bool {
        self.view.lock().read_at.is_some_and(|at| at.elapsed() < FRESH)
    }

    async fn read(&self) -> Result<(), DbErr> {
        let result = self.log_and_follow().await;
        let view = &mut *self.view.lock();
        view.read_at = result.is_ok().then(Instant::now);
        view.prune(self.clock.read().surely);
        metrics::revoked_certificates(view.count());
        result
    }

    async fn log_and_follow(&self) -> Result<(), DbErr> {
        // While more keeps ending, what has been logged must still reach the list.
        let backlog = if self.view.lock().read_at.is_some() { 8 } else { usize::MAX };
        for _ in 0..backlog {
            if !Revocations(self.database.by_key()).is_behind().await? {
                break;
            }
            let db = self.database.write_many().await?;
            Revocations(&db).catch_up().await?;
            db.commit().await?;
        }
        // The mark is read first, since it is cleared only after what was lost is back.
        let awaits_issuer = Marks(self.database.by_key()).get(Mark::Restored).await?.is_some();
        let newest = Revocations(self.database.by_key()).newest().await?;
        let mut last = self.view.lock().head.newest.clone();
        while last.as_deref() != newest.as_ref() {
            let from = last.as_ref().map_or(i64::MIN, |entry| entry.number);
            let mut page = Revocations(self.database.reader()).from(from).await?;
            if last.is_some() && page.first() != last.as_deref() {
                // The log has gone back, or its numbers may have been used again.
                last = None;
                continue;
            }
            // A page begins with the entry that was read last.
            self.view.lock().add(&page[usize::from(last.is_some())..], self.clock.read().surely);
            let next = page.pop().map(Arc::new);
            let is_last = next == last
                || next.as_ref().map(|it| it.number) >= newest.as_ref().map(|it| it.number);
            last = next;
            if is_last {
                break;
            }
        }
        self.view.lock().head = Head { newest: last, awaits_issuer };
        Ok(())
    }
}

impl View {
    fn add(&mut self, entries: &[Revocation], surely: i64) {
        let certificates = entries.iter().flat_map(|entry| &entry.certificates);
        for certificate in certificates.filter(|it| it.until > surely) {
            let period = certificate.until / PRUNE_EVERY;
            self.serials.entry(period).or_default().push(certificate.serial);
            self.unsorted.insert(period);
            self.snapshot = None;
        }
    }

    fn prune(&mut self, surely: i64) {
        while let Some(oldest) = self.serials.first_entry()
            && *oldest.key() < surely / PRUNE_EVERY
        {
            oldest.remove();
            self.snapshot = None;
        }
    }

    /// A serial that was logged twice counts twice, until the list is next asked for.
    fn count(&self) -> usize {
        self.serials.values().map(Vec::len).sum()
    }

    fn snapshot(&mut self) -> Arc<Snapshot> {
        for period in mem::take(&mut self.unsorted) {
            if let Some(serials) = self.serials.get_mut(&period) {
                serials.sort_unstable();
                serials.dedup();
            }
        }
        let count = self.count();
        Arc::clone(self.snapshot.get_or_insert_with(|| {
            let mut serials = Vec::with_capacity(count);
            serials.extend(self.serials.values().flatten());
            serials.sort_unstable();
            serials.dedup();
            let bytes: Vec<_> = serials.iter().flat_map(|it: &u64| it.to_be_bytes()).collect();
            Arc::new(Snapshot { serials, digest: token::hash(bytes) })
        }))
    }
}
