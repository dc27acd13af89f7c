//! The time in Unix seconds. Code takes a [`Clock`], so that a test can move it.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use jiff::Timestamp;

/// The system's clock, or one that a test moves.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn stopped_at(now: i64) -> Self {
        Self(Some(Arc::new(now.into())))
    }

    pub fn now(&self) -> i64 {
        self.0
            .as_ref()
            .map_or_else(|| Timestamp::now().as_second(), |now| now.load(Ordering::Relaxed))
    }

    /// Moves a stopped clock.
    pub fn advance(&self, seconds: i64) {
        if let Some(now) = &self.0 {
            now.fetch_add(seconds, Ordering::Relaxed);
        }
    }
}
