//! The limit on a listener's connections, shared out so that one host cannot take them all.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use gatepass_model::address::limit_key;
use parking_lot::Mutex;

const MAX_CONNECTIONS: usize = 4096;
/// Once this many are open in all, an address may have no more than [`SHARE`].
const CROWDED: usize = 3072;
const SHARE: usize = 32;

#[derive(Default)]
pub(crate) struct OpenConnections {
    total: usize,
    by_address: HashMap<String, usize>,
}

/// Counts one connection until it is dropped.
pub(crate) struct ConnectionPermit(Arc<Mutex<OpenConnections>>, String);

impl ConnectionPermit {
    pub fn take(open: &Arc<Mutex<OpenConnections>>, address: IpAddr) -> Option<Self> {
        let (key, mut counts) = (limit_key(address), open.lock());
        let greedy = counts.by_address.get(&key).is_some_and(|&own| own >= SHARE);
        if counts.total >= if greedy { CROWDED } else { MAX_CONNECTIONS } {
            return None;
        }
        counts.total += 1;
        *counts.by_address.entry(key.clone()).or_default() += 1;
        Some(Self(Arc::clone(open), key))
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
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
        let open = Arc::default();
        let flood = |host| {
            std::iter::from_fn(|| ConnectionPermit::take(&open, [192, 0, 2, host].into()))
                .collect::<Vec<_>>()
        };
        let held: Vec<_> = (0..40).map(flood).collect();
        assert_eq!((held[0].len(), held[1].len(), held[39].len()), (CROWDED, SHARE, 0));
        drop(held);
        assert!(open.lock().by_address.is_empty());
    }
}
