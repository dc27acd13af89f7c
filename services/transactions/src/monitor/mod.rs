//! The watch for misuse of a gateway's key (paper §5, point 6).
//!
//! Requests only bump counters in memory, so a flood of bad signatures causes no flood of writes.
//! Each second those go to the database, where the rules see every replica's traffic together.

mod rules;

use std::{collections::HashMap, net::IpAddr};

use gatepass_database::ServiceError;
use gatepass_model::address;
use gatepass_proto::transactions::Finding;
use parking_lot::Mutex;
pub(crate) use rules::{HISTORY, Signal};
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

use crate::{Transactions, tables::finding};

/// Networks noted for one gateway in one second. Any more would add nothing to the alerts.
const MAX_NETWORKS: usize = 16;

#[derive(Default)]
pub(crate) struct Monitor(Mutex<HashMap<String, Traffic>>);

#[derive(Default)]
struct Traffic {
    counts: HashMap<Signal, i64>,
    /// In the order seen.
    networks: Vec<String>,
}

impl Monitor {
    pub fn count(&self, consumer_key: &str, signal: Signal) {
        *self
            .0
            .lock()
            .entry(consumer_key.to_owned())
            .or_default()
            .counts
            .entry(signal)
            .or_default() += 1;
    }

    pub fn saw_address(&self, consumer_key: &str, address: IpAddr) {
        let network = address::network(address, 24, 48).to_string();
        let mut traffic = self.0.lock();
        let networks = &mut traffic.entry(consumer_key.to_owned()).or_default().networks;
        if networks.len() < MAX_NETWORKS && !networks.contains(&network) {
            networks.push(network);
        }
    }
}

impl Transactions {
    pub fn report_bad_signature(&self, consumer_key: &str) {
        self.monitor.count(consumer_key, Signal::BadSignature);
    }

    /// Stores what was seen since the last review, and applies the rules to it.
    pub async fn review_traffic(&self) -> Result<(), ServiceError> {
        let mut traffic: Vec<_> = self.monitor.0.lock().drain().collect();
        // Replicas then take row locks in one order, and cannot deadlock.
        traffic.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for batch in traffic.chunks(20) {
            let db = self.database.write().await?;
            for (consumer_key, traffic) in batch {
                rules::Review { db: &db, consumer_key, now: self.clock.now() }
                    .apply(traffic)
                    .await?;
            }
            db.commit().await?;
        }
        Ok(())
    }

    pub async fn take_findings(
        &self,
        acknowledged: Vec<String>,
    ) -> Result<Vec<Finding>, ServiceError> {
        if !acknowledged.is_empty() {
            let done = finding::Entity::update_many()
                .col_expr(finding::Column::Delivered, Expr::value(true));
            done.filter(finding::Column::Id.is_in(acknowledged))
                .exec(self.database.writer())
                .await?;
        }
        let waiting = finding::Entity::find()
            .filter(finding::Column::Delivered.eq(false))
            .order_by_asc(finding::Column::At);
        let rows = waiting.limit(100).all(self.database.reader()).await?.into_iter();
        Ok(rows
            .map(|finding::Model { id, at, consumer_key, rule, summary, .. }| Finding {
                id,
                at,
                consumer_key,
                rule,
                summary,
            })
            .collect())
    }
}
