//! Protection against replays (RFC 5849 §3.3).

use gatepass_proto::{Fault, Reason, transactions::SignedRequest};
use gatepass_runtime::{
    address,
    clock::{self, MINUTE},
    database::{ServiceError, insert_new},
    token,
};
use sea_orm::{DatabaseTransaction, IntoActiveModel};

use crate::{Transactions, monitor::Signal, tables::nonce};

const WINDOW: i64 = 15 * MINUTE;
/// Keeps a nonce a little longer, for a replica whose clock is behind the sweeper's.
const CLOCK_MARGIN: i64 = 5 * MINUTE;

impl Transactions {
    /// Begins the database transaction of a signed request, with its nonce spent.
    pub(crate) async fn spend_nonce(&self, signed: &SignedRequest) -> Result<Spent, ServiceError> {
        let address = address::parse(&signed.address)?;
        let now = self.clock.now();
        if signed.timestamp.abs_diff(now) > WINDOW.unsigned_abs() {
            let message = format!(
                "oauth_timestamp must be within 15 minutes of the server's time, which is {now} ({}).",
                clock::rfc3339(now)
            );
            return Err(Fault::new(Reason::TimestampRefused, message).into());
        }
        let row = nonce::Model {
            hash: token::hash([&token::hash(&signed.consumer_key)[..], &signed.nonce].concat()),
            expires_at: signed.timestamp.max(now) + WINDOW + CLOCK_MARGIN,
        };
        let transaction = self.database.write().await?;
        if !insert_new(&transaction, row.into_active_model()).await? {
            self.monitor.count(&signed.consumer_key, Signal::Replay);
            return Err(Fault::new(
                Reason::NonceUsed,
                "This oauth_nonce has been used. Sign each request with a new one.",
            )
            .into());
        }
        self.monitor.saw_address(&signed.consumer_key, address);
        Ok(Spent(transaction))
    }
}

/// A database transaction that holds a fresh nonce. The step shares its commit.
pub(crate) struct Spent(pub DatabaseTransaction);

impl Spent {
    /// Commits after a refusal too, or the refused request could be replayed when it would succeed.
    pub async fn commit<T>(self, step: Result<T, ServiceError>) -> Result<T, ServiceError> {
        if !matches!(step, Err(ServiceError::Database(_))) {
            self.0.commit().await?;
        }
        step
    }
}
