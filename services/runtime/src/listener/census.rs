//! The limit on a listener's connections, shared out so that one host cannot take them all.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use crate::{address::limit_key, lock};

const MAX_CONNECTIONS: usize = 4096;
/// From this many in all, an address gets no more than [`SHARE`].
const CROWDED: usize = 3072;
const SHARE: usize = 32;

#[derive(Default)]
pub(super) struct Census {
    total: usize,
    by_address: HashMap<String, usize>,
}

/// Counts one connection until it is dropped.
pub(super) struct Place(Arc<Mutex<Census>>, String);

impl Place {
    pub fn take(census: &Arc<Mutex<Census>>, address: IpAddr) -> Option<Self> {
        let (key, mut counts) = (limit_key(address), lock(census));
        let greedy = counts.by_address.get(&key).is_some_and(|&own| own >= SHARE);
        if counts.total >= if greedy { CROWDED } else { MAX_CONNECTIONS } {
            return None;
        }
        counts.total += 1;
        *counts.by_address.entry(key.clone()).or_default() += 1;
        Some(Self(Arc::clone(census), key))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = lock(&self.0);
        counts.total -= 1;
        if let Some((key, own @ 2..)) = counts.by_address.remove_entry(&self.1) {
            counts.by_address.insert(key, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_leaves_room_for_others() {
        let census = Arc::default();
        let flood = |host| {
            std::iter::from_fn(|| Place::take(&census, [192, 0, 2, host].into()))
                .collect::<Vec<_>>()
        };
        let held: Vec<_> = (0..40).map(flood).collect();
        assert_eq!((held[0].len(), held[1].len(), held[39].len()), (CROWDED, SHARE, 0));
        drop(held);
        assert!(lock(&census).by_address.is_empty());
    }
}
