//! The bound on exchanges with the CA at once, and the queue for them.

use std::time::Duration;

use gatepass_proto::{Fault, Reason};
use tokio::{
    sync::{Notify, Semaphore, SemaphorePermit},
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

/// With the CA's own time, this stays within the edge's deadline.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(15);
pub(super) const MAX_WAITING: usize = 1024;
/// Each holds a socket.
const MAX_LENT: usize = 512;
/// A CA that fails after this long has hung. It is the least that its time-outs can be set to.
const HUNG: Duration = Duration::from_secs(1);
const BETWEEN_TURNS: Duration = Duration::from_millis(10);
const BETWEEN_POLLS: Duration = Duration::from_millis(50);
const MAX_TURN_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Slots {
    working: Semaphore,
    waiting: Semaphore,
    lent: Semaphore,
    turns: Semaphore,
    ended: Notify,
    polls: Semaphore,
}

pub(crate) struct Slot<'a> {
    _permit: SemaphorePermit<'a>,
    taken_at: Instant,
    turns: &'a Semaphore,
}

impl Slots {
    pub fn new(count: usize) -> Self {
        Self {
            working: Semaphore::new(count),
            waiting: Semaphore::new(MAX_WAITING),
            lent: Semaphore::new(MAX_LENT),
            turns: Semaphore::new(1),
            ended: Notify::new(),
            polls: Semaphore::new(1),
        }
    }

    pub async fn take(&self, deadline: Instant) -> Result<Slot<'_>, Fault> {
        let _place = self.waiting.try_acquire().map_err(|_| busy())?;
        let permit = timeout_at(deadline, self.working.acquire()).await;
        let permit = permit.ok().and_then(Result::ok).ok_or_else(busy)?;
        Ok(Slot { _permit: permit, taken_at: Instant::now(), turns: &self.turns })
    }

    /// The caller must hold a slot, which it has again when this returns. A call is never cut off.
    pub async fn lend<T>(&self, wait: impl Future<Output = T>) -> Result<T, Fault> {
        let _place = self.lent.try_acquire().map_err(|_| busy())?;
        self.working.add_permits(1);
        let result = wait.await;
        self.working.acquire().await.map_err(Fault::internal)?.forget();
        Ok(result)
    }

    /// For a sign-in that other open attempts hold back. One is woken for each sign-in that ends
    /// here. Those on other replicas are found by polling, one waiter at a time, so that a crowd
    /// of waiters costs the database no more than one does.
    pub async fn wait_for_others(&self, deadline: Instant) -> Result<(), Fault> {
        let poll = async {
            let _turn = self.polls.acquire().await;
            sleep(BETWEEN_POLLS).await;
        };
        tokio::select! {
            biased;
            () = sleep_until(deadline) => Err(busy()),
            () = self.ended.notified() => Ok(()),
            () = poll => Ok(()),
        }
    }

    pub fn wake_one(&self) {
        self.ended.notify_one();
    }
}

impl Slot<'_> {
    /// When a CA hangs, its exchanges all time out together. Recording them, and opening the next
    /// ones, would then hold up every other request. So they leave one by one.
    pub async fn leave(self, fault: Option<&Fault>) {
        if fault.is_some_and(|fault| fault.reason == Reason::CaUnreachable)
            && self.taken_at.elapsed() >= HUNG
            && let Ok(_turn) = timeout(MAX_TURN_WAIT, self.turns.acquire()).await
        {
            sleep(BETWEEN_TURNS).await;
        }
    }
}

pub(super) fn busy() -> Fault {
    Fault::new(
        Reason::CaUnreachable,
        "The certificate authority is busy or not answering. Please try again in a moment.",
    )
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_more_than_the_queue_holds_is_refused_at_once() {
        let (slots, start) = (Slots::new(1), Instant::now());
        let _taken = slots.take(start).await.unwrap();
        let waits = join_all((0..1025).map(async |_| {
            assert!(slots.take(start + MAX_WAIT).await.is_err());
            start.elapsed().as_secs()
        }));
        let mut waits = waits.await;
        waits.sort_unstable();
        assert_eq!(waits, [&[0][..], &[15; 1024]].concat());
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_polls_no_faster_than_one_and_each_ending_wakes_one_more() {
        let (slots, deadline) = (Slots::new(1), Instant::now() + Duration::from_millis(1010));
        let crowd = join_all((0..500).map(|_| slots.wait_for_others(deadline)));
        let endings = async {
            sleep(Duration::from_millis(100)).await;
            (0..7).for_each(|_| slots.wake_one());
        };
        let (woken, ()) = tokio::join!(crowd, endings);
        assert!((26..=27).contains(&woken.iter().flatten().count()));
    }

    #[tokio::test(start_paused = true)]
    async fn only_exchanges_that_hung_leave_one_by_one() {
        for (took, expected) in [(Duration::ZERO, [0, 0, 0]), (HUNG, [10, 20, 30])] {
            let (slots, start) = (Slots::new(3), Instant::now());
            let left = join_all((0..3).map(async |_| {
                let slot = slots.take(start).await.unwrap();
                sleep(took).await;
                slot.leave(Some(&busy())).await;
                (start + took).elapsed().as_millis()
            }));
            assert_eq!(left.await, expected);
        }
    }
}
