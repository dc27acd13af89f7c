//! The bound on one name's sign-ins at once, so that one user cannot take every slot.

use std::{collections::HashMap, sync::Arc};

use gatepass_model::Username;
use gatepass_proto::Fault;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout_at},
};

use super::slots::{MAX_WAITING, busy};

/// With two, a user can try again while a first try waits for a push that never came.
const PER_NAME: usize = 2;

pub(super) struct Names {
    open: Mutex<HashMap<String, Arc<Semaphore>>>,
    /// Only those who must wait for their own name need a place here.
    waiting: Semaphore,
}

/// One of a name's turns, or the wait for one.
pub(super) struct Turn<'a> {
    names: &'a Names,
    name: String,
    permit: Option<OwnedSemaphorePermit>,
}

impl Names {
    pub fn new() -> Self {
        Self { open: Mutex::default(), waiting: Semaphore::new(MAX_WAITING) }
    }

    pub async fn take(&self, name: &Username, deadline: Instant) -> Result<Turn<'_>, Fault> {
        let (name, new) = (name.folded(), || Arc::new(Semaphore::new(PER_NAME)));
        // The turn is made first, so that it is dropped last and can see whether anyone else is left.
        let mut turn = Turn { names: self, name: name.clone(), permit: None };
        let turns = Arc::clone(self.open.lock().entry(name).or_insert_with(new));
        turn.permit = Arc::clone(&turns).try_acquire_owned().ok();
        if turn.permit.is_none() {
            let _place = self.waiting.try_acquire().map_err(|_| busy())?;
            let permit = timeout_at(deadline, turns.acquire_owned()).await;
            turn.permit = Some(permit.ok().and_then(Result::ok).ok_or_else(busy)?);
        }
        Ok(turn)
    }
}

/// A name may be a mistyped password, so it is kept no longer than its sign-ins.
impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut open = self.names.open.lock();
        self.permit = None;
        if open.get(&self.name).is_some_and(|turns| Arc::strong_count(turns) == 1) {
            open.remove(&self.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::slots::MAX_WAIT, *};

    #[tokio::test(start_paused = true)]
    async fn a_name_has_two_turns_in_any_case_and_is_then_forgotten() {
        let names = Names::new();
        let take =
            async |name: &str| names.take(&name.parse().unwrap(), Instant::now() + MAX_WAIT).await;
        let (first, second) = (take("alice").await.unwrap(), take("Alice").await.unwrap());
        assert!(take("ALICE").await.is_err() && take("bob").await.is_ok());
        drop(first);
        assert!(take("alice").await.is_ok());
        drop(second);
        assert!(names.open.lock().is_empty());
    }
}
