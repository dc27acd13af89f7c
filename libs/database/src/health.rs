//! Whether the database can take a request's writes.
//!
//! A full disk may show only when a write fails. From then on the database counts as down, until
//! a test write succeeds.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sea_orm::DbErr;

use crate::{
    connection::Write,
    error::{Cause, plain},
};

/// A smaller write could fit in the space that a failed request has left.
pub(super) const TEST_WRITE_BYTES: usize = 256 * 1024;
/// How long after a failed write the next test is made.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Health {
    failed_write: Mutex<Option<(Instant, DbErr)>>,
    /// Only a change is logged, since the question comes every second.
    was_down: AtomicBool,
}

impl Health {
    pub fn note(&self, error: &DbErr) {
        if Cause::of(error) == Cause::Storage {
            *self.failed_write.lock() = Some((Instant::now(), error.clone()));
        }
    }

    pub async fn check(&self, writer: &dyn Write) -> Result<()> {
        let verdict = self.verdict(writer).await;
        match (&verdict, self.was_down.swap(verdict.is_err(), Relaxed)) {
            (Err(cause), false) => {
                tracing::warn!(cause = format!("{cause:#}"), "the database is not ready");
            }
            (Ok(()), true) => tracing::info!("the database is ready again"),
            _ => {}
        }
        verdict.context("the database is not ready")
    }

    async fn verdict(&self, writer: &dyn Write) -> Result<()> {
        writer.check().await?;
        let Some((when, error)) = self.failed_write.lock().clone() else { return Ok(()) };
        if when.elapsed() < PAUSE {
            return Err(plain(error));
        }
        test_write(writer).await.inspect_err(|error| self.note(error)).map_err(plain)?;
        self.failed_write.lock().take_if(|(latest, _)| *latest == when);
        Ok(())
    }
}

/// A site may have taken away the right to make the test. Only a request's write can tell then.
pub(super) async fn test_write(writer: &dyn Write) -> Result<(), DbErr> {
    match writer.test_write().await {
        Err(error) if Cause::of(&error) == Cause::Statement => Ok(()),
        result => result,
    }
}
