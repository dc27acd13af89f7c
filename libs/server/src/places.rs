//! A limit on things that are open at once, shared out so that one host cannot take them all.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use gatepass_model::address::network;
use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub struct PlaceLimits {
    pub total: usize,
    /// Once this many are taken, an IPv4 address or an IPv6 site may have no more than its `share`.
    pub crowded: usize,
    pub share: usize,
}

pub struct Places {
    limits: PlaceLimits,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    total: usize,
    by_address: HashMap<String, usize>,
}

/// It is taken until it is dropped.
pub struct Place(Arc<Mutex<Taken>>, String);

impl Places {
    pub fn new(limits: PlaceLimits) -> Self {
        Self { limits, taken: Arc::default() }
    }

    pub fn take(&self, address: IpAddr) -> Option<Place> {
        let PlaceLimits { total, crowded, share } = self.limits;
        let (key, mut taken) = (network(address, 32, 48).to_string(), self.taken.lock());
        let greedy = taken.by_address.get(&key).is_some_and(|&own| own >= share);
        if taken.total >= if greedy { crowded } else { total } {
            return None;
        }
        taken.total += 1;
        *taken.by_address.entry(key.clone()).or_default() += 1;
        Some(Place(Arc::clone(&self.taken), key))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut taken = self.0.lock();
        taken.total -= 1;
        if let Some((key, own @ 2..)) = taken.by_address.remove_entry(&self.1) {
            taken.by_address.insert(key, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_leaves_room_for_others() {
        let places = Places::new(PlaceLimits { total: 400, crowded: 300, share: 3 });
        let flood =
            |host| std::iter::from_fn(|| places.take([192, 0, 2, host].into())).collect::<Vec<_>>();
        let held: Vec<_> = (0..40).map(flood).collect();
        assert_eq!((held[0].len(), held[1].len(), held[39].len()), (300, 3, 0));
        drop(held);
        assert!(places.taken.lock().by_address.is_empty());
    }
}
