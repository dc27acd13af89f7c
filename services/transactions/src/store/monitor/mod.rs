//! The watch for misuse of a gateway's key (paper §5, point 6).
//!
//! Requests only bump counters in memory, so a flood of bad signatures causes no flood of writes.
//! Each second those go to the database, where the rules see every replica's traffic together.

mod finding;
mod network;
mod rules;
mod tally;

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    net::IpAddr,
};

use gatepass_database::{DbTransaction, delete_in_batches};
use gatepass_model::{
    ConsumerKey, address,
    ledger::{ClientRef, Entry},
    time::DAY,
};
use gatepass_proto::{convert::or_empty, transactions::Finding};
use parking_lot::Mutex;
pub use rules::Signal;
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*, sea_query::all};

use super::Ledger;
use crate::Context;

/// Networks noted for one gateway in one second. Any more would add nothing to the alerts.
const MAX_NETWORKS: usize = 16;

pub struct Monitor {
    context: Context,
    /// By consumer key, which is empty for the site itself.
    traffic: Mutex<BTreeMap<String, Traffic>>,
}

#[derive(Default)]
struct Traffic {
    counts: HashMap<Signal, i64>,
    /// Where each last came from, if that is known.
    latest: HashMap<Signal, IpAddr>,
    /// In the order seen.
    networks: Vec<String>,
}

impl Monitor {
    pub(crate) fn new(context: Context) -> Self {
        Self { context, traffic: Mutex::default() }
    }

    /// People's computers share one public client, which has no key to misuse and is not watched.
    pub(crate) fn count(&self, gateway: &ConsumerKey, signal: Signal) {
        if !gateway.is_of_computers() {
            self.add(gateway, signal);
        }
    }

    pub(crate) fn count_from(&self, gateway: &ConsumerKey, signal: Signal, from: Option<IpAddr>) {
        self.count(gateway, signal);
        if let Some((address, traffic)) = from.zip(self.traffic.lock().get_mut(&**gateway)) {
            traffic.latest.insert(signal, address);
        }
    }

    /// A failure on a page that is for no gateway counts for the site.
    pub(crate) fn count_failed_sign_in(&self, client: Option<&ClientRef>) {
        let gateway = client.map(|it| &it.consumer_key).filter(|key| !key.is_of_computers());
        self.add(gateway.map_or("", |key| key), Signal::FailedSignIn);
    }

    fn add(&self, consumer_key: &str, signal: Signal) {
        let mut traffic = self.traffic.lock();
        *traffic.entry(consumer_key.to_owned()).or_default().counts.entry(signal).or_default() += 1;
    }

    pub(crate) fn saw_address(&self, gateway: &ConsumerKey, address: IpAddr) {
        if gateway.is_of_computers() {
            return;
        }
        let network = address::network(address, 24, 48).to_string();
        let mut traffic = self.traffic.lock();
        let networks = &mut traffic.entry(gateway.to_string()).or_default().networks;
        if networks.len() < MAX_NETWORKS && !networks.contains(&network) {
            networks.push(network);
        }
    }

    /// Stores what was seen since the last review, and applies the rules to it.
    pub async fn review(&self) -> Result<(), DbErr> {
        // It is in the order of the keys, so replicas take locks in one order and cannot deadlock.
        let traffic = Vec::from_iter(mem::take(&mut *self.traffic.lock()));
        for batch in traffic.chunks(20) {
            let db = self.context.database.write().await?;
            for (consumer_key, traffic) in batch {
                rules::Review { db: &db, consumer_key, now: self.context.clock.now() }
                    .apply(traffic)
                    .await?;
            }
            db.commit().await?;
        }
        Ok(())
    }

    /// Reports something that concerns no one gateway.
    pub(crate) async fn report_for_site(&self, rule: &str, summary: String) -> Result<(), DbErr> {
        let (db, now) = (self.context.database.write().await?, self.context.clock.now());
        rules::Review { db: &db, consumer_key: "", now }.report_for_site(rule, summary).await?;
        db.commit().await
    }

    /// Puts on the ledger what needed no account and no key to cause, within a daily allowance.
    pub(crate) async fn record_for_stranger(db: &DbTransaction, entry: Entry) -> Result<(), DbErr> {
        let review = rules::Review { db, consumer_key: "", now: entry.at };
        let network = entry.parties.user_address.map(|from| address::network(from, 24, 48));
        if review.has_room_for_stranger(&or_empty(network)).await? {
            Ledger(db).append(entry).await?;
        }
        Ok(())
    }

    pub(crate) async fn sweep(db: &impl ConnectionTrait, now: i64) -> Result<(), DbErr> {
        let old = tally::Column::Start.lt(now - rules::HISTORY);
        delete_in_batches::<tally::Entity>(db, tally::Column::Start, old).await?;
        let stale = all![finding::Column::Delivered.eq(true), finding::Column::At.lt(now - DAY)];
        delete_in_batches::<finding::Entity>(db, finding::Column::Id, stale).await
    }

    pub(crate) async fn take_findings(
        &self,
        acknowledged: Vec<String>,
    ) -> Result<Vec<Finding>, DbErr> {
        if !acknowledged.is_empty() {
            let done = finding::Entity::update_many()
                .col_expr(finding::Column::Delivered, Expr::value(true));
            done.filter(finding::Column::Id.is_in(acknowledged))
                .exec(self.context.database.writer())
                .await?;
        }
        let waiting = finding::Entity::find()
            .filter(finding::Column::Delivered.eq(false))
            .order_by_asc(finding::Column::At);
        let rows = waiting.limit(100).all(self.context.database.reader()).await?.into_iter();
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
