//! The rules themselves. `docs/staff/alerts.md` states them for staff.

use std::net::IpAddr;

use gatepass_database::{DbTransaction, insert_new, serialize_on};
use gatepass_model::{
    alerts,
    time::{self, DAY, HOUR, MINUTE},
};
use gatepass_secrets::token;
use sea_orm::{IntoActiveModel, QuerySelect, entity::prelude::*, sea_query::OnConflict};

use super::{Traffic, finding, network, tally};

/// How far back a gateway's own history goes.
pub const HISTORY: i64 = 30 * DAY;
/// An hour's requests are unusual from this many, and this many times the busiest earlier hour.
const VOLUME_FLOOR: i64 = 100;
const VOLUME_FACTOR: i64 = 5;
/// The time in which a run is counted.
const RUN: i64 = 10 * MINUTE;
/// The ledger entries that strangers may cause in a day: from one /24 or /48, and in all.
const STRANGERS_PER_NETWORK: i64 = 500;
const STRANGERS_PER_SITE: i64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Signal {
    Begun,
    BadSignature,
    Replay,
    FailedSignIn,
}

pub(super) struct Review<'a> {
    pub db: &'a DbTransaction,
    pub consumer_key: &'a str,
    pub now: i64,
}

impl Review<'_> {
    pub async fn apply(&self, traffic: &Traffic) -> Result<(), DbErr> {
        serialize_on(self.db, self.consumer_key.as_bytes()).await?;
        for network in &traffic.networks {
            self.network(network).await?;
        }
        for (signal, &count) in &traffic.counts {
            let from = traffic.latest.get(signal);
            match signal {
                Signal::Begun => self.volume(count).await?,
                Signal::BadSignature => {
                    self.run("bad_signatures", "requests with a bad signature", 10, count, from)
                        .await?;
                }
                Signal::Replay => self.run("replays", "replayed requests", 5, count, from).await?,
                Signal::FailedSignIn => {
                    self.run("failed_sign_ins", "failed sign-ins", 20, count, from).await?;
                }
            }
        }
        Ok(())
    }

    /// Counts one entry that a stranger would cause.
    pub async fn has_room_for_stranger(&self, network: &str) -> Result<bool, DbErr> {
        const RULE: &str = "strangers";
        let today = self.now / DAY * DAY;
        // The site's count is read first, so that the number of networks' counts is bounded too.
        let (source, limit) =
            if self.counts(RULE, today, today).await?.first() >= Some(&STRANGERS_PER_SITE) {
                ("all networks", STRANGERS_PER_SITE)
            } else if self.add(&format!("{RULE} {network}"), DAY, 1).await?.count
                > STRANGERS_PER_NETWORK
            {
                (network, STRANGERS_PER_NETWORK)
            } else {
                return self.add(RULE, DAY, 1).await.map(|_| true);
            };
        let summary = format!(
            "People who did not sign in have caused {limit} ledger entries today, from {source}. Until midnight UTC, the ledger leaves out their denials, and their failures under unknown names."
        );
        self.report(RULE, &format!("{today} {source}"), summary).await.map(|()| false)
    }

    /// Reports once in an hour for each rule, or for each summary if each is news.
    pub async fn report_for_site(&self, rule: &str, summary: String) -> Result<(), DbErr> {
        let hour = self.now / HOUR;
        let recent = finding::Entity::find()
            .filter(finding::Column::Rule.eq(rule))
            .filter(finding::Column::At.gte(hour * HOUR));
        let is_news =
            alerts::is_each_news(rule) && recent.count(self.db).await? < alerts::MAX_DISTINCT;
        let occasion = if is_news { format!("{hour} {summary}") } else { hour.to_string() };
        self.report(rule, &occasion, summary).await
    }

    /// A gateway's first network is learnt quietly.
    async fn network(&self, network: &str) -> Result<(), DbErr> {
        let row = network::Model {
            consumer_key: self.consumer_key.to_owned(),
            network: network.to_owned(),
            first_seen: self.now,
        };
        let known =
            network::Entity::find().filter(network::Column::ConsumerKey.eq(self.consumer_key));
        if insert_new(self.db, row.into_active_model()).await? && known.count(self.db).await? > 1 {
            self.report(
                "new_network",
                network,
                format!(
                    "It signed a request from {network}, a network that it has not used before."
                ),
            )
            .await?;
        }
        Ok(())
    }

    async fn volume(&self, more: i64) -> Result<(), DbErr> {
        const RULE: &str = "volume";
        let hour = self.add(RULE, HOUR, more).await?;
        if hour.count < VOLUME_FLOOR {
            return Ok(());
        }
        let busiest = self
            .counts(RULE, hour.start - HISTORY, hour.start - 1)
            .await?
            .into_iter()
            .max()
            .unwrap_or(0);
        if hour.count > busiest * VOLUME_FACTOR {
            let summary = format!(
                "It began {} requests this hour. Its busiest earlier hour in 30 days had {busiest}.",
                hour.count
            );
            self.report(RULE, &hour.start.to_string(), summary).await?;
        }
        Ok(())
    }

    async fn run(
        &self,
        rule: &str,
        what: &str,
        threshold: i64,
        more: i64,
        from: Option<&IpAddr>,
    ) -> Result<(), DbErr> {
        let minute = self.add(rule, MINUTE, more).await?;
        let count: i64 =
            self.counts(rule, minute.start - RUN + MINUTE, minute.start).await?.into_iter().sum();
        if count >= threshold {
            let whose = match self.consumer_key {
                "" => "on users' own pages and for their computers",
                _ => "in its name",
            };
            let from = from.map_or_else(String::new, |address| format!(" from {address}"));
            self.report(
                rule,
                &(self.now / HOUR).to_string(),
                format!("There were {count} {what} {whose} within 10 minutes. The last came{from} at {}.", time::rfc3339(self.now)),
            )
            .await?;
        }
        Ok(())
    }

    async fn add(&self, rule: &str, period: i64, count: i64) -> Result<tally::Model, DbErr> {
        use tally::Column::{ConsumerKey, Count, Rule, Start};
        let start = self.now / period * period;
        let row = tally::Model {
            consumer_key: self.consumer_key.to_owned(),
            rule: rule.to_owned(),
            start,
            count,
        };
        let sum = sea_orm::ExprTrait::add(Expr::col((tally::Entity, Count)), count);
        let increment =
            OnConflict::columns([ConsumerKey, Rule, Start]).value(Count, sum).to_owned();
        tally::Entity::insert(row.into_active_model())
            .on_conflict(increment)
            .exec_with_returning(self.db)
            .await
    }

    async fn counts(&self, rule: &str, first: i64, last: i64) -> Result<Vec<i64>, DbErr> {
        tally::Entity::find()
            .select_only()
            .column(tally::Column::Count)
            .filter(tally::Column::ConsumerKey.eq(self.consumer_key))
            .filter(tally::Column::Rule.eq(rule))
            .filter(tally::Column::Start.between(first, last))
            .into_tuple()
            .all(self.db)
            .await
    }

    /// One finding for each gateway, rule and `occasion`.
    async fn report(&self, rule: &str, occasion: &str, summary: String) -> Result<(), DbErr> {
        let mut id = token::derive(self.consumer_key, &[rule.as_bytes(), occasion.as_bytes()]);
        id.truncate(16);
        let consumer_key = self.consumer_key.to_owned();
        let row = finding::Model {
            id,
            at: self.now,
            consumer_key,
            rule: rule.to_owned(),
            summary,
            delivered: false,
        };
        insert_new(self.db, row.into_active_model()).await.map(drop)
    }
}
