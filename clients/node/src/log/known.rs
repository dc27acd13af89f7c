//! What the log has said. Only time takes anything away, so an old page can undo nothing.

use std::collections::BTreeMap;

use gatepass_model::{node::Label, serial};
use gatepass_secrets::token;
use serde::{Deserialize, Serialize};

use super::Page;

/// Each map gives the time after which its item may be forgotten.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Known {
    /// It has every entry up to this number.
    pub last: i64,
    serials: BTreeMap<u64, i64>,
    ended: BTreeMap<u128, i64>,
    /// The grants whose jobs are to be stopped.
    stopped: BTreeMap<u128, i64>,
    /// By the digest of the consumer key.
    stopped_gateways: BTreeMap<String, StoppedGateway>,
    /// These count the changes, so that each reader can tell whether it has work.
    #[serde(skip)]
    pub serials_version: u64,
    #[serde(skip)]
    pub stops_version: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct StoppedGateway {
    last_entry: i64,
    until: i64,
}

impl Known {
    /// The part of a page that is news.
    pub fn news_in(&self, page: &Page) -> Self {
        let mut news = Self { last: self.last.max(page.last), ..Self::default() };
        for entry in &page.entries {
            for certificate in &entry.certificates {
                let serial = u64::from_str_radix(&certificate.serial, 16).ok();
                if let Some(serial) = serial.filter(|it| serial::RANGE.contains(it)) {
                    note(&mut news.serials, &self.serials, serial, certificate.until);
                }
            }
            let has_ended_here = entry.ended || entry.lost_cluster.as_ref() == Some(&page.cluster);
            if let Some(grant) = entry.grant.as_deref().and_then(key).filter(|_| has_ended_here) {
                note(&mut news.ended, &self.ended, grant, entry.until);
                if entry.stop_jobs {
                    note(&mut news.stopped, &self.stopped, grant, entry.until);
                }
            }
            if let Some(gateway) = entry.gateway.as_ref().filter(|_| entry.stop_jobs) {
                let stopped = StoppedGateway { last_entry: gateway.last_entry, until: entry.until };
                note(
                    &mut news.stopped_gateways,
                    &self.stopped_gateways,
                    gateway.digest.clone(),
                    stopped,
                );
            }
        }
        news
    }

    pub fn add(&mut self, news: Self) {
        self.serials_version += u64::from(!news.serials.is_empty());
        self.stops_version += u64::from(news.has_stops());
        self.last = news.last;
        self.serials.extend(news.serials);
        self.ended.extend(news.ended);
        self.stopped.extend(news.stopped);
        self.stopped_gateways.extend(news.stopped_gateways);
    }

    pub fn forget_expired(&mut self, now: i64) {
        let before = self.serials.len();
        self.serials.retain(|_, until| *until > now);
        self.serials_version += u64::from(self.serials.len() < before);
        self.ended.retain(|_, until| *until > now);
        self.stopped.retain(|_, until| *until > now);
        self.stopped_gateways.retain(|_, stopped| stopped.until > now);
    }

    pub fn is_empty(&self) -> bool {
        self.serials.is_empty() && self.ended.is_empty() && !self.has_stops()
    }

    pub fn has_stops(&self) -> bool {
        !self.stopped.is_empty() || !self.stopped_gateways.is_empty()
    }

    pub fn serials(&self) -> Vec<u64> {
        self.serials.keys().copied().collect()
    }

    pub fn is_revoked(&self, serial: u64) -> bool {
        self.serials.contains_key(&serial)
    }

    pub fn has_ended(&self, label: &Label) -> bool {
        key(&label.grant).is_some_and(|grant| self.ended.contains_key(&grant))
    }

    pub fn must_stop(&self, label: &Label) -> bool {
        let of_gateway = || self.stopped_gateways.get(&hex::encode(token::hash(&*label.gateway)));
        key(&label.grant).is_some_and(|grant| self.stopped.contains_key(&grant))
            || of_gateway().is_some_and(|stopped| label.entry <= stopped.last_entry)
    }
}

/// A large site's log has very many grants, and a number takes the least memory.
fn key(grant: &str) -> Option<u128> {
    u128::from_str_radix(grant, 16).ok()
}

fn note<K: Ord, V: Ord>(news: &mut BTreeMap<K, V>, known: &BTreeMap<K, V>, key: K, value: V) {
    if news.get(&key).or_else(|| known.get(&key)).is_none_or(|before| *before < value) {
        news.insert(key, value);
    }
}
