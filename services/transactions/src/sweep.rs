//! Removes what has surely expired. Any number of replicas may do so at once.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use gatepass_model::time::{DAY, MINUTE};
use gatepass_server::Time;
use gatepass_store::ServiceError;
use gatepass_telemetry::metrics;
use parking_lot::Mutex;
use sea_orm::DbErr;

use crate::{
    Context,
    api::write_off,
    store::{
        AccessTokens, Attempts, Checkpoints, Grants, Guesses, Ledger, Mark, Marks, Monitor, Nonces,
        Revocations, SshCertificates, Transactions, UserNotices,
    },
};

/// Seconds in which an issuer that lost touch may still report, before its attempt is written off.
const GRACE: i64 = 5;

pub struct Sweeper {
    context: Context,
    guesses: Guesses,
    monitor: Arc<Monitor>,
    marked_at: AtomicI64,
    /// The doubts about clocks that staff have been told of.
    reported: Mutex<Vec<String>>,
}

impl Sweeper {
    pub(crate) fn new(context: Context, guesses: Guesses, monitor: Arc<Monitor>) -> Self {
        Self { context, guesses, monitor, marked_at: 0.into(), reported: Mutex::default() }
    }

    pub async fn sweep(&self) -> Result<(), ServiceError> {
        let Context { database, clock, limits, .. } = &self.context;
        let Time { now, surely, is_suspect } = clock.read();
        // Leases go by the clock as it is, so a long stop does not hold this back.
        let lapsed_by = if is_suspect { surely } else { now };
        for id in Attempts(database.reader()).lapsed(lapsed_by - GRACE).await? {
            let db = database.write().await?;
            write_off(&db, &id, clock.now()).await?;
            db.commit().await?;
        }

        let db = database.writer();
        if surely >= self.marked_at.load(Ordering::Relaxed) + MINUTE {
            Marks(db).advance(Mark::Swept, surely).await?;
            self.marked_at.store(surely, Ordering::Relaxed);
        }
        Transactions(db).sweep(surely).await?;
        Nonces::sweep(db, surely).await?;
        AccessTokens(db).sweep(surely).await?;
        SshCertificates(db).sweep(surely).await?;
        Grants(db).sweep(surely).await?;
        Revocations(db).sweep(surely).await?;
        UserNotices(db).sweep(surely).await?;
        self.guesses.sweep(db, surely).await?;
        Monitor::sweep(db, surely).await?;
        if let Some(days) = limits.ledger_days {
            let cut = surely - i64::from(days.get()) * DAY;
            Ledger(db).delete_before(cut).await?;
            // An entry's time is from another clock than its checkpoint's.
            Checkpoints(db).delete_before(cut - DAY).await?;
        }
        Ok(())
    }

    /// Raises an alert for each new doubt about a clock.
    pub async fn check_clocks(&self) -> Result<(), DbErr> {
        let doubts = self.context.clock.doubts("transactions");
        metrics::clock_doubted(self.context.clock.read().is_suspect);
        let reported = self.reported.lock().clone();
        for doubt in doubts.iter().filter(|doubt| !reported.contains(doubt)) {
            tracing::warn!(doubt, "a clock may be wrong");
            let summary =
                format!("{doubt} Nothing is deleted or ended by a time that is in doubt.");
            self.monitor.report_for_site("clock", summary).await?;
        }
        *self.reported.lock() = doubts;
        Ok(())
    }
}
