//! A clock that is held to the time that has really passed, and to other services' clocks.
//!
//! What is deleted or ended cannot be brought back when a wrong clock is put right. So that goes by the
//! earliest time that any of them gives. Everything else goes by the clock as it is.

use std::{collections::BTreeMap, sync::Arc};

use gatepass_model::time::{DAY, HOUR, MINUTE, in_words};
use parking_lot::Mutex;

use crate::Clock;

/// Clocks agree if they are no further apart than this.
const TOLERANCE: i64 = MINUTE;
/// A service may have been stopped for this long with no doubt about its clock.
const SHORT_STOP: i64 = 10 * MINUTE;
/// For how long another service's word counts.
const HEARD_FOR: i64 = 15;

#[derive(Clone)]
pub struct CheckedClock {
    clock: Clock,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time {
    pub now: i64,
    /// It is surely no earlier than this.
    pub surely: i64,
    /// The clock has jumped while the service ran, or another disagrees with it. A long stop alone
    /// holds `surely` back too, but is no sign of a fault.
    pub is_suspect: bool,
}

/// A clock is kept as its offset from [`Clock::steady`].
struct State {
    trusted: i64,
    jump: Option<Jump>,
    others: BTreeMap<&'static str, Heard>,
}

#[derive(Clone, Copy)]
struct Jump {
    to: i64,
    at: i64,
    was_stopped: bool,
}

struct Heard {
    offset: i64,
    at: i64,
}

impl CheckedClock {
    pub fn new(clock: Clock) -> Self {
        let trusted = clock.now() - clock.steady();
        Self {
            clock,
            state: Arc::new(State { trusted, jump: None, others: BTreeMap::new() }.into()),
        }
    }

    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    pub fn steady(&self) -> i64 {
        self.clock.steady()
    }

    /// A long stop looks just like a jump, so it is treated as one.
    pub fn last_ran_at(&self, time: i64) {
        let (now, steady) = (self.clock.now(), self.clock.steady());
        if now.saturating_sub(time) > SHORT_STOP {
            let mut state = self.state.lock();
            state.trusted = time.max(0) - steady;
            state.jump = Some(Jump { to: now - steady, at: steady, was_stopped: true });
        }
    }

    /// Notes another service's time. One of an earlier release sends 0.
    pub fn hear(&self, service: &'static str, time: i64) {
        let (at, others) = (self.clock.steady(), &mut self.state.lock().others);
        let (offset, own) = (time.clamp(0, i64::MAX / 2) - at, self.clock.now() - at);
        // A replica that agrees must not hide one that does not.
        let hides = others.get(service).is_some_and(|last| last.disagrees(own, at));
        if time != 0 && (differ(offset, own) || !hides) {
            others.insert(service, Heard { offset, at });
        }
    }

    pub fn read(&self) -> Time {
        let (now, steady, state) = (self.clock.now(), self.clock.steady(), &mut *self.state.lock());
        let own = now - steady;
        let others = state.others.values().filter(|other| other.disagrees(own, steady));
        let slowest = others.map(|other| other.offset).min();
        state.follow(own, steady, slowest.is_none());
        Time {
            now,
            surely: steady + own.min(state.trusted).min(slowest.unwrap_or(own)),
            is_suspect: slowest.is_some() || state.jump.is_some_and(|jump| !jump.was_stopped),
        }
    }

    /// Gives a sentence for staff about each doubt. It stays the same for as long as the doubt does.
    pub fn doubts(&self, own_name: &str) -> Vec<String> {
        let own = self.read().now - self.clock.steady();
        let state = self.state.lock();
        let jump = state.jump.and_then(|jump| match (jump.to - state.trusted, jump.was_stopped) {
            (..HOUR, true) => None,
            (gap, true) => Some(format!(
                "The clock of {own_name} is {} the time at which it last ran. If it was stopped for that long, all is well.",
                apart(gap)
            )),
            (gap, false) => {
                Some(format!("The clock of {own_name} has jumped to {} where it was.", apart(gap)))
            }
        });
        let others = state.others.iter().filter(|(_, it)| it.disagrees(own, self.clock.steady()));
        let others = others.map(|(name, other)| {
            format!("The clock of {name} is {} that of {own_name}.", apart(other.offset - own))
        });
        jump.into_iter().chain(others).collect()
    }
}

impl State {
    /// A clock that has jumped is believed once it has kept its new time for ten times the jump, or a day.
    fn follow(&mut self, own: i64, steady: i64, others_agree: bool) {
        let earlier = self.jump.filter(|jump| !differ(jump.to, own));
        let jump = earlier.unwrap_or(Jump { to: own, at: steady, was_stopped: false });
        let has_lasted = steady - jump.at >= DAY.min(10 * (own - self.trusted).abs());
        if !differ(own, self.trusted) || has_lasted && others_agree {
            (self.trusted, self.jump) = (own, None);
        } else {
            self.jump = Some(jump);
        }
    }
}

impl Heard {
    fn disagrees(&self, own: i64, steady: i64) -> bool {
        steady - self.at < HEARD_FOR && differ(self.offset, own)
    }
}

impl Time {
    /// Makes a check that things fail by growing old. Returns `None` if only a suspect clock fails it.
    pub fn judge<T, E>(self, check: impl Fn(i64) -> Result<T, E>) -> Option<Result<T, E>> {
        let result = check(self.now);
        (result.is_ok() || !self.is_suspect || check(self.surely).is_err()).then_some(result)
    }
}

fn differ(one: i64, another: i64) -> bool {
    (one - another).abs() > TOLERANCE
}

fn apart(seconds: i64) -> String {
    let words = in_words((seconds.abs() + MINUTE / 2) / MINUTE * MINUTE);
    format!("{words} {}", if seconds > 0 { "ahead of" } else { "behind" })
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: i64 = 20_000 * DAY;

    fn start() -> (Clock, CheckedClock) {
        let clock = Clock::stopped_at(START);
        (clock.clone(), CheckedClock::new(clock))
    }

    #[test]
    fn a_short_jump_either_way_changes_nothing_that_is_sure() {
        for jump in [13 * HOUR, -13 * HOUR] {
            let (clock, checked) = start();
            clock.jump(jump);
            clock.advance(7);
            let Time { surely, is_suspect, .. } = checked.read();
            assert_eq!((surely, is_suspect), (START + 7 + jump.min(0), true));
            assert!(checked.doubts("us")[0].contains("jumped to 13 hours"));
            clock.jump(-jump);
            assert_eq!(
                checked.read(),
                Time { now: START + 7, surely: START + 7, is_suspect: false }
            );
        }
    }

    #[test]
    fn a_jump_that_lasts_a_day_is_believed_unless_another_service_disagrees() {
        let (clock, checked) = start();
        clock.jump(40 * DAY);
        checked.read();
        clock.advance(DAY);
        checked.hear("registry", START + DAY);
        checked.hear("registry", clock.now());
        assert_eq!(checked.read().surely, START + DAY);
        assert!(checked.doubts("us")[1].contains("registry is 40 days behind"));
        clock.advance(HEARD_FOR);
        assert_eq!(checked.read().surely, clock.now());
    }

    #[test]
    fn a_long_stop_holds_back_deleting_and_excuses_nothing() {
        let (_, checked) = start();
        checked.last_ran_at(START - SHORT_STOP);
        assert_eq!(checked.read().surely, START);
        checked.last_ran_at(START - 40 * DAY);
        let time = checked.read();
        assert_eq!(time.surely, START - 40 * DAY);
        let lasts_until_start = |now| if now < START { Ok(()) } else { Err(()) };
        assert_eq!(time.judge(lasts_until_start), Some(Err(())));
        assert_eq!(Time { is_suspect: true, ..time }.judge(lasts_until_start), None);
    }
}
