//! The three ways in which a transaction begins.

use gatepass_database::{DbTransaction, ServiceError, insert};
use gatepass_model::{address, time::MINUTE};
use gatepass_proto::{
    Fault,
    transactions::{BeginAuthorizationRequest, BeginRequest, BeginResponse, Purpose},
};
use gatepass_secrets::token;
use prost::Message;
use sea_orm::{Condition, IntoActiveModel, entity::prelude::*};

use crate::{
    Transactions,
    monitor::Signal,
    state::State,
    tables::transaction::{Column, Entity, Model},
};

/// Paper §5, point 9.
const TRANSACTION_LIFE: i64 = 15 * MINUTE;

impl Transactions {
    pub async fn begin(&self, request: BeginRequest) -> Result<BeginResponse, ServiceError> {
        let signed = request.signed.unwrap_or_default();
        let spent = self.spend_nonce(&signed).await?;
        self.monitor.count(&signed.consumer_key, Signal::Begun);
        let lifetime = self.lifetimes.grant(request.lifetime_seconds, request.max_lifetime_seconds);
        let row = Model {
            purpose: Purpose::Oauth1 as i64,
            consumer_key: signed.consumer_key,
            gateway_name: request.gateway_name,
            gateway_address: signed.address,
            callback: request.callback,
            certreq: request.certificate_request,
            lifetime_seconds: lifetime.into(),
            ..Model::default()
        };
        let step = self.add(&spent.0, row).await.map(|token| BeginResponse { token });
        spent.commit(step).await
    }

    pub async fn begin_authorization(
        &self,
        request: BeginAuthorizationRequest,
    ) -> Result<String, ServiceError> {
        let row = Model {
            purpose: Purpose::Oauth2 as i64,
            consumer_key: request.consumer_key,
            gateway_name: request.gateway_name,
            callback: request.callback,
            asked: request.authorization.unwrap_or_default().encode_to_vec(),
            // The gateway names a lifetime only after the sign-in, so the user approves the longest.
            lifetime_seconds: self.lifetimes.grant(u32::MAX, request.max_lifetime_seconds).into(),
            ..Model::default()
        };
        self.begin_unsigned(row, &request.address).await
    }

    pub async fn begin_account(&self, address: &str) -> Result<String, ServiceError> {
        let row = Model { purpose: Purpose::Account as i64, ..Model::default() };
        self.begin_unsigned(row, address).await
    }

    /// Any browser can ask for these, so one address must not be able to use up a gateway's room.
    async fn begin_unsigned(&self, row: Model, address: &str) -> Result<String, ServiceError> {
        let opener = address::limit_key(address::parse(address)?);
        let db = self.database.write().await?;
        let limit = self.limits.pending_per_address.get();
        // Denied ones count too, or anyone could fill the ledger by denying their own requests.
        let own =
            Condition::all().add(Column::Opener.eq(&opener)).add(Column::State.ne(State::Approved));
        self.check_room(&db, own, limit, "Your address").await?;
        let token = self.add(&db, Model { opener: Some(opener), ..row }).await?;
        db.commit().await?;
        Ok(token)
    }

    async fn add(&self, db: &DbTransaction, row: Model) -> Result<String, ServiceError> {
        // Each purpose has its own room, so unsigned requests cannot crowd out signed ones.
        let same = Condition::all()
            .add(Column::ConsumerKey.eq(&row.consumer_key))
            .add(Column::Purpose.eq(row.purpose))
            .add(Column::State.eq(State::Pending));
        self.check_room(db, same, self.limits.pending_per_gateway.get(), "This gateway").await?;
        let token = token::secret();
        let row = Model {
            token_hash: token::hash(&token),
            salt: token::random::<32>().into(),
            expires_at: self.clock.now() + TRANSACTION_LIFE,
            ..row
        };
        insert(db, row.into_active_model()).await?;
        Ok(token)
    }

    /// Not under a lock: replicas may overshoot a limit by a few, and that does no harm.
    async fn check_room(
        &self,
        db: &DbTransaction,
        which: Condition,
        limit: u32,
        who: &str,
    ) -> Result<(), ServiceError> {
        let pending = Entity::find().filter(which).filter(Column::ExpiresAt.gt(self.clock.now()));
        if pending.count(db).await? >= limit.into() {
            let message = format!("{who} has {limit} unfinished requests, which is the limit.");
            return Err(Fault::rate_limited(message, MINUTE).into());
        }
        Ok(())
    }
}
