//! The limits on wrong passwords, for each name and for each address. Each service that checks
//! passwords keeps the failures in a table of its own.

use std::net::IpAddr;

use gatepass_database::{DbTransaction, insert, serialize_on};
use gatepass_model::{address, time};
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
    pub per_name: u16,
    pub per_address: u16,
    /// For how many seconds a failure counts.
    pub window: i64,
}

/// What a guess counts against.
#[derive(Clone, PartialEq, Eq)]
pub struct Guesser {
    /// It stands for the name, which may be a mistyped password and so is not stored.
    pub name: String,
    pub address: String,
}

impl Guesser {
    pub fn new(name: String, address: IpAddr) -> Self {
        Self { name, address: address::limit_key(address) }
    }
}

/// The part of a guesser that one limit counts by.
type Key = fn(&Guesser) -> &str;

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

        let limits: [(u16, Key); 2] = [
            (self.per_name, |guesser| &guesser.name),
            (self.per_address, |guesser| &guesser.address),
        ];
        let (mut blocked_since, mut has_room) = (None, true);
        for (limit, key) in limits {
            let same = |other| key(other) == key(guesser);
            let failed = failures.iter().filter(|(other, _)| same(other)).map(|(_, at)| *at);
            // This is the failure that has to age out before another guess is allowed.
            blocked_since = blocked_since.max(failed.clone().nth(usize::from(limit) - 1));
            has_room &= failed.count() + in_progress.iter().filter(|other| same(other)).count()
                < limit.into();
        }
        let Some(since) = blocked_since else { return Ok(has_room) };
        let wait = since + self.window - now;
        let message = format!(
            "There have been too many failed sign-ins. Try again in {}.",
            time::wait_in_words(wait)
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

    /// Those with the same name or the same address, newest first.
    async fn failures(
        &self,
        db: &DbTransaction,
        guesser: &Guesser,
        now: i64,
    ) -> Result<Vec<(Guesser, i64)>, DbErr> {
        let rows: Vec<(String, String, i64)> = T::find()
            .select_only()
            .columns([T::NAME, T::ADDRESS, T::AT])
            .filter(
                Condition::any()
                    .add(T::NAME.eq(&guesser.name))
                    .add(T::ADDRESS.eq(&guesser.address)),
            )
            .filter(T::AT.gt(now - self.window))
            .order_by_desc(T::AT)
            .into_tuple()
            .all(db)
            .await?;
        Ok(rows.into_iter().map(|(name, address, at)| (Guesser { name, address }, at)).collect())
    }
}
