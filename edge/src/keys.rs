//! Gateways' public keys, kept parsed. Which keys a gateway has is still asked on every request.

use std::{collections::HashMap, sync::Arc};

use gatepass_pkix::RsaKey;
use parking_lot::Mutex;

const CAPACITY: usize = 1024;

#[derive(Default)]
pub struct Keys(Mutex<HashMap<Vec<u8>, Arc<RsaKey>>>);

impl Keys {
    pub fn parse(&self, der: &[u8]) -> Option<Arc<RsaKey>> {
        let mut keys = self.0.lock();
        if let Some(key) = keys.get(der) {
            return Some(Arc::clone(key));
        }
        let key = Arc::new(RsaKey::from_der(der).ok()?);
        if keys.len() == CAPACITY {
            keys.clear();
        }
        keys.insert(der.to_vec(), Arc::clone(&key));
        Some(key)
    }
}
