//! Protection against replays (RFC 5849 §3.3).

use std::{net::IpAddr, sync::Arc};

use gatepass_database::{DbTransaction, delete_in_batches, insert_new};
use gatepass_model::{
    ConsumerKey, Invalid, address,
    client::AuthenticatedClient,
    time::{self, MINUTE},
};
use gatepass_proto::{Fault, Reason, transactions::SignedRequest};
use gatepass_secrets::token;
use gatepass_store::ServiceError;
use sea_orm::entity::prelude::*;

use super::{Monitor, Signal};
use crate::Context;

const WINDOW: i64 = 15 * MINUTE;
/// Keeps a nonce a little longer, for a replica whose clock is behind the sweeper's.
const CLOCK_MARGIN: i64 = 5 * MINUTE;

pub struct Nonces {
    pub context: Context,
    pub monitor: Arc<Monitor>,
}

/// An OAuth 1.0a request whose signature the edge has verified.
pub struct Signed {
    pub consumer_key: ConsumerKey,
    pub address: IpAddr,
    nonce: Vec<u8>,
    timestamp: i64,
}

impl TryFrom<SignedRequest> for Signed {
    type Error = Invalid;

    fn try_from(
        SignedRequest { consumer_key, nonce, timestamp, address }: SignedRequest,
    ) -> Result<Self, Invalid> {
        Ok(Self {
            consumer_key: consumer_key.parse()?,
            address: address::parse(&address)?,
            nonce,
            timestamp,
        })
    }
}

struct Nonce<'a> {
    value: &'a [u8],
    name: &'static str,
    /// From this time, the request that carries it is refused for its age.
    until: i64,
}

impl Nonces {
    /// Begins the database transaction of a signed request, with its nonce spent.
    pub async fn spend(&self, signed: &Signed) -> Result<Spent, ServiceError> {
        let now = self.context.clock.now();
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
        self.begin(&signed.consumer_key, signed.address, Some(nonce)).await
    }

    /// The same for an OAuth 2 request, which has a nonce only if it has an assertion (RFC 7523 §3).
    pub async fn spend_assertion(
        &self,
        client: &AuthenticatedClient,
    ) -> Result<Spent, ServiceError> {
        let nonce = client.assertion.as_ref().map(|assertion| Nonce {
            value: assertion.id.as_bytes(),
            name: "jti",
            until: assertion.expires_at,
        });
        self.begin(&client.consumer_key, client.address, nonce).await
    }

    pub async fn sweep(db: &impl ConnectionTrait, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(db, Column::Hash, Column::ExpiresAt.lt(now)).await
    }

    async fn begin(
        &self,
        gateway: &ConsumerKey,
        address: IpAddr,
        nonce: Option<Nonce<'_>>,
    ) -> Result<Spent, ServiceError> {
        let db = self.context.database.write().await?;
        if let Some(Nonce { value, name, until }) = nonce {
            let row = Model {
                hash: token::hash([&token::hash(&**gateway)[..], value].concat()),
                expires_at: until.saturating_add(CLOCK_MARGIN),
            };
            if !insert_new(&db, ActiveModel::from(row)).await? {
                self.monitor.count_from(gateway, Signal::Replay, Some(address));
                let message =
                    format!("This {name} has been used. Sign each request with a new one.");
                return Err(Fault::new(Reason::NonceUsed, message).into());
            }
        }
        self.monitor.saw_address(gateway, address);
        Ok(Spent { db })
    }
}

/// A database transaction that holds a fresh nonce. The request's step shares its commit.
pub struct Spent {
    pub db: DbTransaction,
}

impl Spent {
    /// Commits after a refusal too, or the refused request could be replayed when it would succeed.
    pub async fn commit<T>(self, step: Result<T, ServiceError>) -> Result<T, ServiceError> {
        if !matches!(step, Err(ServiceError::Database(_))) {
            self.db.commit().await?;
        }
        step
    }
}

#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "nonces")]
pub struct Model {
    /// Of the consumer key and the nonce together.
    #[sea_orm(primary_key, auto_increment = false)]
    hash: Vec<u8>,
    expires_at: i64,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}
