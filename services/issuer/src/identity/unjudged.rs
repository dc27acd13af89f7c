//! A limit on passwords that a server was sent but did not call right or wrong.
//!
//! These are not counted as failed sign-ins, yet they can still be guesses. A PAM stack that tries
//! local accounts and then a dead directory accepts a right password, and reports a fault for a
//! wrong one. So may a directory. An unanswered password may also have sent a prompt to someone's phone.

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

/// A name gets more at once than a person would try during an outage, and then one a minute.
const BURST: u32 = 60;
const INTERVAL: Duration = Duration::from_mins(1);
/// Names share buckets by a keyed hash, so memory is fixed and no name is kept.
const BUCKETS: usize = 1 << 14;

pub(crate) struct UnjudgedPasswords {
    hasher: RandomState,
    /// The time at which each bucket will have drained.
    empty_at: Mutex<Vec<Instant>>,
}

impl UnjudgedPasswords {
    pub fn new(now: Instant) -> Self {
        Self { hasher: RandomState::new(), empty_at: Mutex::new(vec![now; BUCKETS]) }
    }

    pub fn has_room(&self, name: &str, now: Instant) -> bool {
        self.empty_at.lock()[self.bucket(name)] <= now + INTERVAL * (BURST - 1)
    }

    pub fn count(&self, name: &str, now: Instant) {
        let empty_at = &mut self.empty_at.lock()[self.bucket(name)];
        *empty_at = now.max(*empty_at) + INTERVAL;
    }

    /// Directories ignore case, so a change of case must not find a fresh bucket.
    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn bucket(&self, name: &str) -> usize {
        self.hasher.hash_one(name.to_lowercase()) as usize % BUCKETS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gets_sixty_and_then_one_a_minute() {
        let start = Instant::now();
        let limit = UnjudgedPasswords::new(start);
        let allowed = |seconds| {
            let now = start + Duration::from_secs(seconds);
            let tries = (0..99).take_while(|_| limit.has_room("alice", now));
            tries.inspect(|_| limit.count("Alice", now)).count()
        };
        assert_eq!([0, 59, 60, 180, 9000].map(allowed), [60, 0, 1, 2, 60]);
        assert!(["bob", "carol", "dave"].iter().any(|name| limit.has_room(name, start)));
    }
}
