//! Protection against replays (RFC 5849 §3.3).

use gatepass_database::{DbTransaction, ServiceError, insert_new};
use gatepass_model::{address, time, time::MINUTE};
use gatepass_proto::{
    Fault, Reason,
    transactions::{Client, SignedRequest},
};
use gatepass_secrets::token;
use sea_orm::IntoActiveModel;

use crate::{Transactions, monitor::Signal, tables::nonce};

const WINDOW: i64 = 15 * MINUTE;
/// Keeps a nonce a little longer, for a replica whose clock is behind the sweeper's.
const CLOCK_MARGIN: i64 = 5 * MINUTE;

impl Transactions {
    /// Begins the database transaction of a signed request, with its nonce spent.
    pub(crate) async fn spend_nonce(&self, signed: &SignedRequest) -> Result<Spent, ServiceError> {
        let now = self.clock.now();
        if signed.timestamp.abs_diff(now) > WINDOW.unsigned_abs() {
            let message = format!(
                "oauth_timestamp must be within 15 minutes of the server's time, which is {now} ({}).",
                time::rfc3339(now)
            );
            return Err(Fault::new(Reason::TimestampRefused, message).into());
        }
        let nonce = Nonce {
            value: &signed.nonce,
            name: "oauth_nonce",
            until: signed.timestamp.max(now) + WINDOW,
        };
        self.spend(&signed.consumer_key, &signed.address, Some(nonce)).await
    }

    /// The same for an OAuth 2 request, which has a nonce only if it has an assertion (RFC 7523 §3).
    pub(crate) async fn spend_assertion(
        &self,
        client: Option<&Client>,
    ) -> Result<Spent, ServiceError> {
        let client = client.ok_or_else(|| Fault::invalid("client", "Name the gateway."))?;
        let nonce = Nonce {
            value: client.assertion_id.as_bytes(),
            name: "jti",
            until: client.assertion_expires_at,
        };
        self.spend(
            &client.consumer_key,
            &client.address,
            Some(nonce).filter(|nonce| !nonce.value.is_empty()),
        )
        .await
    }

    async fn spend(
        &self,
        consumer_key: &str,
        address: &str,
        nonce: Option<Nonce<'_>>,
    ) -> Result<Spent, ServiceError> {
        let address = address::parse(address)?;
        let transaction = self.database.write().await?;
        if let Some(Nonce { value, name, until }) = nonce {
            let row = nonce::Model {
                hash: token::hash([&token::hash(consumer_key)[..], value].concat()),
                expires_at: until.saturating_add(CLOCK_MARGIN),
            };
            if !insert_new(&transaction, row.into_active_model()).await? {
                self.monitor.count(consumer_key, Signal::Replay);
                let message =
                    format!("This {name} has been used. Sign each request with a new one.");
                return Err(Fault::new(Reason::NonceUsed, message).into());
            }
        }
        self.monitor.saw_address(consumer_key, address);
        Ok(Spent(transaction))
    }
}

struct Nonce<'a> {
    value: &'a [u8],
    name: &'static str,
    /// From this time, the request that carries it is refused for its age.
    until: i64,
}

/// A database transaction that holds a fresh nonce. The step shares its commit.
pub(crate) struct Spent(pub DbTransaction);

impl Spent {
    /// Commits after a refusal too, or the refused request could be replayed when it would succeed.
    pub async fn commit<T>(self, step: Result<T, ServiceError>) -> Result<T, ServiceError> {
        if !matches!(step, Err(ServiceError::Database(_))) {
            self.0.commit().await?;
        }
        step
    }
}
