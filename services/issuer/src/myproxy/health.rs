//! What is known of one server's health, and so when it should be asked.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::error::{BackendError, RetrieverRefusal};

/// For how long news of a server makes a probe unnecessary.
const FRESH: Duration = Duration::from_secs(10);
/// The rest is this many times longer when asking again would cost a user something.
const LONG_REST: u32 = 10;

/// A server can fail at one of these and still do the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Duty {
    CheckPasswords,
    AdmitRetriever,
    Sign,
}

/// A server's place in the order for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Priority {
    /// Only a real request can show that a server has recovered, and a standby would never get one.
    Trial,
    Normal,
    LastResort,
}

pub(super) struct Health {
    rest: Duration,
    /// Whether the last handshake worked, and when it was.
    handshake: Option<(bool, Instant)>,
    probed_at: Option<Instant>,
    /// When a request last failed to get through, unless one has since.
    unreachable_at: Option<Instant>,
    /// Each lasts until the server does that duty again. No handshake ends one.
    outages: HashMap<Duty, Outage>,
}

struct Outage {
    error: BackendError,
    failures: u32,
    asked_at: Instant,
}

impl Health {
    pub fn new(rest: Duration) -> Self {
        Self {
            rest,
            handshake: None,
            probed_at: None,
            unreachable_at: None,
            outages: HashMap::new(),
        }
    }

    /// An error means that the server must not be asked at all, and says why.
    pub fn priority(&self, duties: &[Duty], now: Instant) -> Result<Priority, BackendError> {
        let mut worst = within(self.unreachable_at, self.rest, now).then_some(Priority::LastResort);
        for outage in duties.iter().filter_map(|duty| self.outages.get(duty)) {
            worst = worst.max(Some(outage.priority(self.rest, now)?));
        }
        Ok(worst.unwrap_or(Priority::Normal))
    }

    /// Starts the rest again, so that a server which has failed is tried by one request at a time.
    pub fn asking(&mut self, duties: &[Duty], now: Instant) {
        for (_, outage) in self.outages.iter_mut().filter(|(duty, _)| duties.contains(duty)) {
            outage.asked_at = now;
        }
    }

    pub fn probed(&mut self, reachable: bool, now: Instant) {
        self.handshake = Some((reachable, now));
    }

    /// Returns whether the server was unreachable before.
    pub fn connected(&mut self, now: Instant) -> bool {
        self.probed(true, now);
        self.unreachable_at.take().is_some()
    }

    pub fn unreachable(&mut self, now: Instant) {
        self.probed(false, now);
        self.unreachable_at = Some(now);
    }

    /// Returns whether this ends an outage.
    pub fn succeeded(&mut self, duty: Duty) -> bool {
        self.outages.remove(&duty).is_some()
    }

    pub fn failed(&mut self, duty: Duty, error: BackendError, now: Instant) {
        let failures = self.outages.get(&duty).map_or(1, |last| last.failures.saturating_add(1));
        self.outages.insert(duty, Outage { error, failures, asked_at: now });
    }

    /// The value of `gatepass_ca_up`. One unanswered password may be a user who ignored a prompt.
    pub fn is_up(&self) -> bool {
        let is_excused = |outage: &Outage| {
            matches!(outage.error, BackendError::Unanswered(_)) && outage.failures == 1
        };
        matches!(self.handshake, Some((true, _))) && self.outages.values().all(is_excused)
    }

    pub fn was_just_reached(&self, now: Instant) -> bool {
        matches!(self.handshake, Some((true, at)) if within(Some(at), FRESH, now))
    }

    /// Returns whether a probe is due, and if so notes that the caller is making it.
    pub fn start_probe(&mut self, now: Instant) -> bool {
        let last_news = self.handshake.map(|(_, at)| at).max(self.probed_at);
        let due = !within(last_news, FRESH, now) && !within(self.unreachable_at, self.rest, now);
        if due {
            self.probed_at = Some(now);
        }
        due
    }
}

impl Outage {
    fn priority(&self, rest: Duration, now: Instant) -> Result<Priority, BackendError> {
        let rested = |times: u32| !within(Some(self.asked_at), rest * times, now);
        match self.error {
            BackendError::RetrieverRefused(why) => {
                let times = match why {
                    RetrieverRefusal::NotTrusted => 1,
                    // Each try is a failed login for some user, and a few lock an account.
                    RetrieverRefusal::PamRequired => LONG_REST << (self.failures - 1).min(4),
                };
                if rested(times) { Ok(Priority::Trial) } else { Err(self.error.clone()) }
            }
            _ if !rested(1) => Ok(Priority::LastResort),
            // A trial that hangs costs a user the sign-in, because the password is not sent on.
            BackendError::Unanswered(_) if !rested(LONG_REST) => Ok(Priority::Normal),
            _ => Ok(Priority::Trial),
        }
    }
}

fn within(time: Option<Instant>, span: Duration, now: Instant) -> bool {
    time.is_some_and(|time| now.duration_since(time) < span)
}

#[cfg(test)]
mod tests;
