//! Limits on wrong passwords, per user name and per address.

use std::net::IpAddr;

use gatepass_database::{DbTransaction, ServiceError, serialize_on};
use gatepass_model::{address, time, time::MINUTE};
use gatepass_proto::Fault;
use gatepass_secrets::token;
use sea_orm::{ExprTrait, QueryOrder, QuerySelect, entity::prelude::*};
use secrecy::ExposeSecret;

use crate::{
    Transactions,
    tables::{attempt, failure},
};

/// What a guess counts against.
pub(crate) struct Guesser {
    pub name_digest: String,
    pub address_key: String,
}

impl Transactions {
    pub(crate) fn guesser(&self, username: &str, address: IpAddr) -> Guesser {
        Guesser {
            // Keyed, since the name may be a mistyped password. Folded, since LDAP ignores case.
            name_digest: token::derive(
                self.name_key.expose_secret(),
                &[username.to_lowercase().as_bytes()],
            ),
            address_key: address::limit_key(address),
        }
    }

    pub(crate) fn failure_window(&self) -> i64 {
        i64::from(self.limits.failure_minutes.get()) * MINUTE
    }

    /// Fails past a limit. False means that the limit would be passed if the attempts now open all
    /// failed. Such a guess waits for them, so parallel guesses gain nothing and successes are
    /// never refused.
    pub(crate) async fn has_room(
        &self,
        db: &DbTransaction,
        guesser: &Guesser,
    ) -> Result<bool, ServiceError> {
        let Guesser { name_digest, address_key } = guesser;
        serialize_on(db, name_digest.as_bytes()).await?;
        serialize_on(db, address_key.as_bytes()).await?;
        let now = self.clock.now();

        // In this order, an attempt that fails between the two reads is counted twice, never missed.
        let open: Vec<(String, String)> = attempt::Entity::find()
            .select_only()
            .columns([attempt::Column::NameDigest, attempt::Column::AddressKey])
            .filter(
                attempt::Column::NameDigest
                    .eq(name_digest)
                    .or(attempt::Column::AddressKey.eq(address_key)),
            )
            .filter(attempt::Column::LeaseUntil.gte(now))
            .into_tuple()
            .all(db)
            .await?;
        let failed = failure::Entity::find()
            .filter(
                failure::Column::NameDigest
                    .eq(name_digest)
                    .or(failure::Column::AddressKey.eq(address_key)),
            )
            .filter(failure::Column::At.gt(now - self.failure_window()))
            .order_by_desc(failure::Column::At)
            .all(db)
            .await?;

        let by_name = Count {
            limit: self.limits.failures_per_name.get().into(),
            open: open.iter().filter(|(name, _)| name == name_digest).count(),
            failed_at: failed
                .iter()
                .filter(|row| row.name_digest == *name_digest)
                .map(|row| row.at)
                .collect(),
        };
        let by_address = Count {
            limit: self.limits.failures_per_address.get().into(),
            open: open.iter().filter(|(_, address)| address == address_key).count(),
            failed_at: failed
                .iter()
                .filter(|row| row.address_key == *address_key)
                .map(|row| row.at)
                .collect(),
        };
        if let Some(at) = std::cmp::max(by_name.blocking_failure(), by_address.blocking_failure()) {
            let wait = at + self.failure_window() - now;
            let message = format!(
                "There have been too many failed sign-ins. Try again in {}.",
                time::wait_in_words(wait)
            );
            return Err(Fault::rate_limited(message, wait).into());
        }
        Ok(by_name.has_room() && by_address.has_room())
    }
}

struct Count {
    limit: usize,
    open: usize,
    /// Newest first.
    failed_at: Vec<i64>,
}

impl Count {
    /// The failure that has to age out before another guess is allowed.
    fn blocking_failure(&self) -> Option<i64> {
        self.failed_at.get(self.limit - 1).copied()
    }

    fn has_room(&self) -> bool {
        self.failed_at.len() + self.open < self.limit
    }
}
