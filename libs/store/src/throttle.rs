//! The limits on wrong passwords, for each name and for each size of network. Each service that checks
//! passwords keeps the failures in a table of its own.

use gatepass_database::{DbTransaction, insert, serialize_on};
use gatepass_model::{
    origin::{Origin, Usage},
    time,
};
use gatepass_proto::Fault;
use sea_orm::{ActiveModelTrait, Condition, QueryOrder, QuerySelect, entity::prelude::*};

use crate::ServiceError;

/// The columns of a table that has a row for each failure, and nothing else.
pub trait FailureTable: EntityTrait {
    const ID: Self::Column;
    const NAME: Self::Column;
    const ADDRESS: Self::Column;
    const AT: Self::Column;
}

#[derive(Clone)]
pub struct Throttle<T> {
    pub table: T,
    pub per_name: u32,
    pub per_address: u32,
    /// For how many seconds a failure counts.
    pub window: i64,
    /// What someone is also told if it is their network that has reached its limit.
    pub network_advice: &'static str,
}

/// What a guess counts against.
#[derive(Clone, PartialEq, Eq)]
pub struct Guesser {
    /// It stands for the name, which may be a mistyped password and so is not stored.
    pub name: String,
    pub address: String,
}

impl Guesser {
    pub fn new(name: String, origin: &Origin) -> Self {
        Self { name, address: origin.to_string() }
    }
}

impl<T: FailureTable> Throttle<T> {
    /// Fails if the name or the address has reached its limit.
    ///
    /// `in_progress` reads the guesses that are being checked, and are not yet in the table. False
    /// means that a limit would be passed if those all failed. Such a guess should wait for them, so
    /// that guessing in parallel gains nothing. The answer holds until `db` commits.
    pub async fn admit(
        &self,
        db: &DbTransaction,
        guesser: &Guesser,
        in_progress: impl Future<Output = Result<Vec<Guesser>, DbErr>>,
        now: i64,
    ) -> Result<bool, ServiceError> {
        serialize_on(db, guesser.name.as_bytes()).await?;
        serialize_on(db, guesser.address.as_bytes()).await?;
        // In this order, a guess that fails between the two reads is counted twice, never missed.
        let in_progress = in_progress.await?;
        let failures = self.failures(db, guesser, now).await?;

        let times = |is_same: &dyn Fn(&Guesser) -> bool| -> Vec<i64> {
            failures.iter().filter(|(other, _)| is_same(other)).map(|(_, at)| *at).collect()
        };
        let (networks, by_name) =
            (Origin::networks(&guesser.address), times(&|other| other.name == guesser.name));
        let by_network: Vec<_> = networks
            .iter()
            .map(|network| match networks.len() {
                1 => times(&|other| other.address == guesser.address),
                _ => times(&|other| other.address.starts_with(network.prefix)),
            })
            .collect();
        let usage = |times: &[i64], limit: u32, factor: u32| Usage {
            used: times.len() as u64,
            limit: u64::from(limit) * u64::from(factor),
        };
        let of_name = usage(&by_name, self.per_name, 1);
        let of_networks: Vec<_> = (by_network.iter().zip(&networks))
            .map(|(times, network)| usage(times, self.per_address, network.factor))
            .collect();

        // This is the failure that has to age out before another guess is allowed.
        let oldest = |times: &[i64], usage: Usage| {
            times.get(usize::try_from(usage.limit).ok()? - 1).copied()
        };
        let network_since = Usage::first_to_refuse(&of_networks)
            .and_then(|index| oldest(&by_network[index], of_networks[index]));
        let Some(since) = oldest(&by_name, of_name).max(network_since) else {
            let has_room = |usage: Usage, is_same: &dyn Fn(&&Guesser) -> bool| {
                usage.used + (in_progress.iter().filter(is_same).count() as u64) < usage.limit
            };
            return Ok(has_room(of_name, &|other| other.name == guesser.name)
                && has_room(of_networks[0], &|other| other.address == guesser.address));
        };
        let wait = since + self.window - now;
        let message = format!(
            "There have been too many failed sign-ins. Try again in {}.{}",
            time::wait_in_words(wait),
            if network_since.is_some() { self.network_advice } else { "" }
        );
        Err(Fault::rate_limited(message, wait).into())
    }

    pub async fn count_failure(
        &self,
        db: &DbTransaction,
        id: &str,
        guesser: &Guesser,
        now: i64,
    ) -> Result<(), DbErr> {
        let mut row = <T::ActiveModel as ActiveModelTrait>::default();
        row.try_set(T::ID, id.into())?;
        row.try_set(T::NAME, guesser.name.as_str().into())?;
        row.try_set(T::ADDRESS, guesser.address.as_str().into())?;
        row.try_set(T::AT, now.into())?;
        insert(db, row).await
    }

    /// Matches the failures that no longer count.
    pub fn aged_out(&self, now: i64) -> Expr {
        T::AT.lte(now - self.window)
    }

    /// Those with the same name or from the same network, newest first.
    async fn failures(
        &self,
        db: &DbTransaction,
        guesser: &Guesser,
        now: i64,
    ) -> Result<Vec<(Guesser, i64)>, DbErr> {
        let near = match Origin::networks(&guesser.address)[..] {
            [_, .., widest] => T::ADDRESS.between(widest.prefix.to_owned(), widest.end()),
            _ => T::ADDRESS.eq(&guesser.address),
        };
        let rows: Vec<(String, String, i64)> = T::find()
            .select_only()
            .columns([T::NAME, T::ADDRESS, T::AT])
            .filter(Condition::any().add(T::NAME.eq(&guesser.name)).add(near))
            .filter(T::AT.gt(now - self.window))
            .order_by_desc(T::AT)
            .into_tuple()
            .all(db)
            .await?;
        Ok(rows.into_iter().map(|(name, address, at)| (Guesser { name, address }, at)).collect())
    }
}
