//! Codes, refresh tokens and access tokens.
//!
//! A refresh token is the grant's secret family name followed by a part that changes with each
//! use. So any earlier token is recognised, though only the latest one's hash is kept.

use gatepass_database::{DbTransaction, ServiceError, insert};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        Code, Holder, IdentifyResponse, RedeemRequest, RedeemResponse, Refresh, RevokeRequest,
        Scope, Tokens, redeem_request::Proof,
    },
};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::Set, IntoActiveModel, entity::prelude::*};

use super::{ACCESS_TOKEN_LIFE, CODE_LIFE, end, expired, invalid};
use crate::{
    Transactions,
    monitor::Signal,
    tables::{
        access_token,
        grant::{ActiveModel, Column, Entity, Model},
    },
};

/// The length of a [`token::id`].
const FAMILY_CHARS: usize = 32;

impl Transactions {
    pub async fn redeem(&self, request: RedeemRequest) -> Result<RedeemResponse, ServiceError> {
        let holder = request.holder.unwrap_or_default();
        let spent = self.spend_assertion(holder.client.as_ref()).await?;
        let step = match request.proof {
            Some(Proof::Code(code)) => self.redeem_code(&spent.0, &holder, code).await,
            Some(Proof::Refresh(refresh)) => self.refresh(&spent.0, &holder, refresh).await,
            None => Err(unknown().into()),
        };
        spent.commit(step).await
    }

    async fn redeem_code(
        &self,
        db: &DbTransaction,
        holder: &Holder,
        code: Code,
    ) -> Result<RedeemResponse, ServiceError> {
        let grant = self.held(db, holder, Column::CodeHash.eq(token::hash(&code.code))).await?;
        if grant.refresh_hash.is_some() {
            return self.reused(db, &grant, "authorization code").await;
        }
        if self.clock.now() >= grant.created_at + CODE_LIFE {
            return Err(invalid("This code has expired: it lasts 5 minutes.").into());
        }
        if code.redirect_uri != grant.redirect_uri {
            return Err(invalid("redirect_uri differs from the authorization request's.").into());
        }
        if token::pkce_challenge(&code.code_verifier) != grant.code_challenge {
            return Err(invalid("code_verifier does not match the code_challenge.").into());
        }
        let (scope, nonce) = (grant.scope(), grant.nonce.clone());
        Ok(RedeemResponse { nonce, ..self.rotate(db, holder, grant, &token::id(), scope).await? })
    }

    async fn refresh(
        &self,
        db: &DbTransaction,
        holder: &Holder,
        Refresh { refresh_token, scope }: Refresh,
    ) -> Result<RedeemResponse, ServiceError> {
        let family = family(&refresh_token);
        let grant = self.held(db, holder, Column::FamilyHash.eq(token::hash(family))).await?;
        if grant.refresh_hash != Some(token::hash(&refresh_token)) {
            return self.reused(db, &grant, "refresh token").await;
        }
        let scope = scope.unwrap_or(grant.scope());
        if !grant.scope().covers(scope) {
            let message = format!("The user approved only: {}.", grant.scope);
            return Err(Fault::new(Reason::ScopeMissing, message).into());
        }
        self.rotate(db, holder, grant, family, scope).await
    }

    /// Spends the code or refresh token that `grant` was read with, and makes the next tokens.
    async fn rotate(
        &self,
        db: &DbTransaction,
        holder: &Holder,
        grant: Model,
        family: &str,
        scope: Scope,
    ) -> Result<RedeemResponse, ServiceError> {
        let now = self.clock.now();
        let renewable_until = grant.renewable_until(holder.renewal_days);
        let last = renewable_until.unwrap_or(grant.expires_at);
        if now >= last {
            return Err(expired().into());
        }
        // Made even if it is not handed out: its hash is what marks the code as used.
        let refresh_token = format!("{family}{}", token::secret());
        let (as_read, proof) = match &grant.refresh_hash {
            Some(hash) => (Column::RefreshHash.eq(hash.clone()), "refresh token"),
            None => (Column::RefreshHash.is_null(), "authorization code"),
        };
        let update = Entity::update_many().set(ActiveModel {
            family_hash: Set(Some(token::hash(family))),
            refresh_hash: Set(Some(token::hash(&refresh_token))),
            ..ActiveModel::new()
        });
        let update = update.filter(Column::Id.eq(&grant.id)).filter(Column::Ended.eq(false));
        if update.filter(as_read).exec(db).await?.rows_affected != 1 {
            return self.reused(db, &grant, proof).await;
        }

        let access_token = token::secret();
        let expires_at = last.min(now + ACCESS_TOKEN_LIFE);
        let row = access_token::Model {
            hash: token::hash(&access_token),
            grant_id: grant.id.clone(),
            scope: scope.to_string(),
            attempt_id: None,
            ssh_taken: false,
            expires_at,
        };
        insert(db, row.into_active_model()).await?;
        self.monitor.count(&grant.consumer_key, Signal::Begun);

        let seconds_to = |time: i64| u32::try_from(time - now).unwrap_or(0);
        let tokens = Tokens {
            access_token,
            expires_in: seconds_to(expires_at),
            scope: Some(scope),
            refresh_token: renewable_until.map(|_| refresh_token).unwrap_or_default(),
            refresh_expires_in: renewable_until.map_or(0, seconds_to),
        };
        Ok(RedeemResponse { tokens: Some(tokens), grant: Some(grant.into()), nonce: String::new() })
    }

    /// RFC 9700 §4.14.2: one of the two users was a thief, and there is no telling which.
    async fn reused<T>(
        &self,
        db: &DbTransaction,
        grant: &Model,
        proof: &str,
    ) -> Result<T, ServiceError> {
        self.monitor.count(&grant.consumer_key, Signal::Replay);
        let why = format!("its {proof} was used twice");
        end(db, Column::Id.eq(&grant.id), self.clock.now(), "", &why).await?;
        Err(invalid(&format!("This {proof} was already used, so the grant has ended.")).into())
    }

    /// A live grant of the gateway that made the request.
    async fn held(
        &self,
        db: &DbTransaction,
        holder: &Holder,
        key: Expr,
    ) -> Result<Model, ServiceError> {
        let grant = Entity::find().filter(key).one(db).await?;
        let grant = grant.filter(|grant| grant.is_held_by(holder)).ok_or_else(unknown)?;
        grant.check_live(self.clock.now())?;
        Ok(grant)
    }

    /// A live access token, and its grant.
    pub(super) async fn access(
        &self,
        db: &impl ConnectionTrait,
        access_token: &str,
    ) -> Result<(access_token::Model, Model), ServiceError> {
        let now = self.clock.now();
        let row = access_token::Entity::find_by_id(token::hash(access_token)).one(db).await?;
        let row = row.filter(|row| now < row.expires_at).ok_or_else(unknown)?;
        let grant = Entity::find_by_id(&row.grant_id).one(db).await?.ok_or_else(unknown)?;
        grant.check_live(now)?;
        Ok((row, grant))
    }

    pub async fn identify(&self, access_token: &str) -> Result<IdentifyResponse, ServiceError> {
        let (row, grant) = self.access(self.database.by_key(), access_token).await?;
        row.require(Scope { openid: true, ..Scope::default() })?;
        Ok(IdentifyResponse { username: grant.username, consumer_key: grant.consumer_key })
    }

    pub async fn revoke(&self, request: RevokeRequest) -> Result<(), ServiceError> {
        let client = request.client.unwrap_or_default();
        let spent = self.spend_assertion(Some(&client)).await?;
        let db = &spent.0;
        let which =
            match access_token::Entity::find_by_id(token::hash(&request.token)).one(db).await? {
                Some(row) => Column::Id.eq(row.grant_id),
                None => Column::FamilyHash.eq(token::hash(family(&request.token))),
            };
        let own =
            sea_orm::Condition::all().add(which).add(Column::ConsumerKey.eq(client.consumer_key));
        end(db, own, self.clock.now(), "", "the gateway gave it up").await?;
        spent.commit(Ok(())).await
    }
}

impl Model {
    pub(super) fn is_held_by(&self, holder: &Holder) -> bool {
        holder.client.as_ref().is_some_and(|client| client.consumer_key == self.consumer_key)
    }
}

impl access_token::Model {
    pub(super) fn require(&self, scope: Scope) -> Result<(), Fault> {
        if Scope::from_names(&self.scope).covers(scope) {
            return Ok(());
        }
        Err(Fault::new(Reason::ScopeMissing, format!("This token lacks the scope {scope}.")))
    }
}

fn family(refresh_token: &str) -> &str {
    refresh_token.get(..FAMILY_CHARS).unwrap_or_default()
}

/// Another gateway's token gets the same answer as one that never existed.
pub(super) fn unknown() -> Fault {
    invalid("The code or token is not known. It may have expired.")
}
