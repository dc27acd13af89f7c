//! The steps that the edge takes once a transaction has begun: all but the sign-in.

use gatepass_database::{DbTransaction, ServiceError};
use gatepass_model::address;
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        CollectRequest, CollectResponse, DenyRequest, DescribeResponse, EntryKind, ExchangeRequest,
        ExchangeResponse, Purpose, SignedRequest, describe_response::Standing,
    },
};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::Set, entity::prelude::*};

use crate::{
    Transactions,
    state::{self, MAX_FAILURES, State},
    tables::{
        entry,
        transaction::{ActiveModel, Column, Entity, Model},
    },
};

impl Transactions {
    pub async fn describe(&self, token: &str) -> Result<DescribeResponse, ServiceError> {
        let row = Model::by_token(self.database.by_key(), token).await?;
        let standing = match row.state {
            _ if row.check_live(self.clock.now()).is_err() => Standing::Expired,
            State::Pending | State::SigningIn => Standing::Open,
            State::Approved | State::Exchanged | State::Collected => Standing::Approved,
            State::Denied => Standing::Denied,
            State::Exhausted => Standing::AttemptsExhausted,
        };
        Ok(DescribeResponse {
            authorization: row.authorization(),
            purpose: row.purpose().into(),
            callback: row.callback,
            consumer_key: row.consumer_key,
            standing: standing.into(),
            lifetime_seconds: row.lifetime_seconds.try_into().map_err(Fault::internal)?,
            attempts_left: (MAX_FAILURES - row.failures).try_into().unwrap_or(0),
        })
    }

    pub async fn deny(&self, request: DenyRequest) -> Result<(), ServiceError> {
        let user_address = address::parse(&request.address)?.to_string();
        let db = self.database.write().await?;
        let row = Model::by_token(&db, &request.token).await?;
        let now = self.clock.now();
        row.check_live(now)?;
        match row.state {
            State::Denied => return Ok(db.commit().await?),
            state if !state.is_open() => return Err(state.refusal().into()),
            _ => {}
        }
        if !row.advance(&db, State::Denied, ActiveModel::new()).await? {
            return Err(Fault::new(
                Reason::Conflict,
                "The request changed just now. Please try again.",
            )
            .into());
        }
        entry::Model { user_address, ..entry::Model::about(&row, now) }
            .append(&db, EntryKind::Denied)
            .await?;
        Ok(db.commit().await?)
    }

    pub async fn exchange(
        &self,
        mut request: ExchangeRequest,
    ) -> Result<ExchangeResponse, ServiceError> {
        let signed = request.signed.take().unwrap_or_default();
        let spent = self.spend_nonce(&signed).await?;
        let step = async {
            // OA4MP's Java client sends only the verifier.
            let key = match request.token.as_str() {
                "" => Column::VerifierHash.eq(token::hash(&request.verifier)),
                token => Column::TokenHash.eq(token::hash(token)),
            };
            let row = self.find_for(&spent.0, &signed, key).await?;
            if row
                .verifier_hash
                .as_ref()
                .is_some_and(|hash| *hash != token::hash(&request.verifier))
            {
                return Err(state::unknown().into());
            }
            let access_token = token::secret();
            let changes = ActiveModel {
                access_token_hash: Set(Some(token::hash(&access_token))),
                ..ActiveModel::new()
            };
            use_once(&spent.0, &row, State::Approved, State::Exchanged, changes).await?;
            Ok(ExchangeResponse { access_token })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn collect(&self, request: CollectRequest) -> Result<CollectResponse, ServiceError> {
        let signed = request.signed.unwrap_or_default();
        let spent = self.spend_nonce(&signed).await?;
        let step = async {
            let row = self
                .find_for(
                    &spent.0,
                    &signed,
                    Column::AccessTokenHash.eq(token::hash(&request.access_token)),
                )
                .await?;
            let changes = ActiveModel {
                certificate: Set(None),
                certreq: Set(Vec::new()),
                ..ActiveModel::new()
            };
            use_once(&spent.0, &row, State::Exchanged, State::Collected, changes).await?;
            let found = row.username.zip(row.certificate);
            let (username, chain_pem) = found
                .ok_or_else(|| Fault::internal("an approved transaction has no certificate"))?;
            Ok(CollectResponse { username, chain_pem })
        }
        .await;
        spent.commit(step).await
    }

    /// A live OAuth 1.0a transaction of the gateway that signed the request.
    async fn find_for(
        &self,
        db: &DbTransaction,
        signed: &SignedRequest,
        key: Expr,
    ) -> Result<Model, ServiceError> {
        let row = Entity::find().filter(key).one(db).await?;
        let row = row.filter(|row| row.purpose() == Purpose::Oauth1);
        let row =
            row.filter(|row| row.consumer_key == signed.consumer_key).ok_or_else(state::unknown)?;
        row.check_live(self.clock.now())?;
        Ok(row)
    }
}

async fn use_once(
    db: &DbTransaction,
    row: &Model,
    from: State,
    to: State,
    changes: ActiveModel,
) -> Result<(), ServiceError> {
    if row.state != from {
        return Err(row.state.refusal().into());
    }
    if !row.advance(db, to, changes).await? {
        return Err(state::used().into());
    }
    Ok(())
}
