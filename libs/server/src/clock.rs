//! The time in Unix seconds. Code takes a [`Clock`], so that a test can move it.

use std::{
    sync::{Arc, LazyLock},
    time::Instant,
};

use jiff::Timestamp;
use parking_lot::Mutex;

/// The system's clock, or one that a test moves.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<Mutex<Stopped>>>);

#[derive(Debug)]
struct Stopped {
    now: i64,
    steady: i64,
}

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn stopped_at(now: i64) -> Self {
        Self(Some(Arc::new(Stopped { now, steady: 0 }.into())))
    }

    pub fn now(&self) -> i64 {
        self.0.as_ref().map_or_else(|| Timestamp::now().as_second(), |clock| clock.lock().now)
    }

    /// The seconds since some moment. Setting the clock does not change them.
    pub fn steady(&self) -> i64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let system = || START.elapsed().as_secs().cast_signed();
        self.0.as_ref().map_or_else(system, |clock| clock.lock().steady)
    }

    /// Lets time pass on a stopped clock.
    pub fn advance(&self, seconds: i64) {
        if let Some(clock) = &self.0 {
            let clock = &mut *clock.lock();
            (clock.now, clock.steady) = (clock.now + seconds, clock.steady + seconds);
        }
    }

    /// Sets a stopped clock wrong, with no time passing.
    pub fn jump(&self, seconds: i64) {
        if let Some(clock) = &self.0 {
            clock.lock().now += seconds;
        }
    }
}
