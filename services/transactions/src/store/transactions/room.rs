//! The limits on unfinished requests, which anyone can make.

use gatepass_database::DbTransaction;
use gatepass_model::{
    origin::{Network, Usage},
    time::MINUTE,
};
use gatepass_proto::Fault;
use gatepass_store::ServiceError;
use sea_orm::{entity::prelude::*, sea_query::all};

use super::table::{Column, Entity, Model, StateCode};
use crate::Limits;

/// It takes no lock, so replicas may overshoot a limit by a few. That does no harm.
pub(super) struct Room<'a> {
    pub db: &'a DbTransaction,
    pub limits: &'a Limits,
    pub now: i64,
}

impl Room<'_> {
    /// `networks` are those around the sender, narrowest first. A signed request has none.
    pub async fn check(&self, new: &Model, networks: &[Network<'_>]) -> Result<(), ServiceError> {
        let usages = self.usages(networks).await?;
        if let Some(index) = Usage::first_to_refuse(&usages) {
            let who = if index == 0 { "Your address" } else { "Your network" };
            let advice = " If many people share it, as in a class, this site's staff can raise it.";
            return Err(full(who, usages[index].limit, advice).into());
        }
        // Each purpose has its own room, so unsigned requests cannot crowd out signed ones.
        let same = all![
            Column::ConsumerKey.eq(&new.consumer_key),
            Column::Purpose.eq(new.purpose),
            Column::State.eq(StateCode::Pending)
        ];
        let limit = self.limits.pending_per_gateway.get().into();
        let gateway = Usage { used: self.count(same).await?, limit };
        let own = match networks.get(1) {
            Some(network) if gateway.is_full() => self.count_from(network).await?,
            _ => u64::MAX,
        };
        if gateway.refuses(own, limit / 1000) {
            return Err(full("This gateway", limit, "").into());
        }
        Ok(())
    }

    /// Gives none if even the widest network is within the limit for one address.
    async fn usages(&self, networks: &[Network<'_>]) -> Result<Vec<Usage>, DbErr> {
        let [address, .., widest] = networks else { return Ok(Vec::new()) };
        let limit = |network: &Network<'_>| {
            u64::from(self.limits.pending_per_address.get()) * u64::from(network.factor)
        };
        let mut usages = Vec::new();
        if self.count_from(widest).await? >= limit(address) {
            for network in networks {
                usages.push(Usage { used: self.count_from(network).await?, limit: limit(network) });
            }
        }
        Ok(usages)
    }

    /// Denied requests count too, or anyone could fill the ledger by denying their own.
    async fn count_from(&self, network: &Network<'_>) -> Result<u64, DbErr> {
        self.count(Column::Origin.between(network.prefix.to_owned(), network.end()).into()).await
    }

    async fn count(&self, which: sea_orm::Condition) -> Result<u64, DbErr> {
        Entity::find().filter(which).filter(Column::ExpiresAt.gt(self.now)).count(self.db).await
    }
}

fn full(who: &str, limit: u64, advice: &str) -> Fault {
    let message = format!("{who} has {limit} unfinished requests, which is the limit.{advice}");
    Fault::rate_limited(message, MINUTE)
}
