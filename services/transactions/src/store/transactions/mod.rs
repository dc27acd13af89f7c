//! The paper's transaction table.

mod room;
mod table;

use std::net::IpAddr;

use gatepass_database::{DbTransaction, damaged, delete_in_batches, insert};
use gatepass_model::{
    Username,
    origin::Origin,
    personal::UserCode,
    transaction::{State, Transaction},
};
use gatepass_proto::transactions::PollRequest;
use gatepass_secrets::token;
use gatepass_store::ServiceError;
use room::Room;
use sea_orm::{ActiveValue::Set, QuerySelect, entity::prelude::*, sea_query::all};
use table::{ActiveModel, Column, Entity, Model, PurposeCode, StateCode};

use crate::Limits;

pub struct Transactions<'a, C>(pub &'a C);

/// A transaction as it was read.
pub struct StoredTransaction {
    pub transaction: Transaction,
    pub token_hash: Vec<u8>,
    /// The server's share of the verifier's randomness.
    pub salt: Vec<u8>,
    /// Empty if it has none.
    pub seal: Vec<u8>,
    /// Those that a session's user was a member of when they signed in.
    pub projects: Vec<String>,
    /// Matches the row for as long as nothing has changed it.
    unchanged: sea_orm::Condition,
}

/// The secrets by which a transaction can be found.
#[derive(Clone, Copy)]
pub enum Lookup<'a> {
    Token(&'a str),
    TokenHash(&'a [u8]),
    Verifier(&'a str),
    AccessToken(&'a str),
    DeviceCode(&'a str),
}

impl<C: ConnectionTrait> Transactions<'_, C> {
    pub async fn find(&self, by: Lookup<'_>) -> Result<Option<StoredTransaction>, DbErr> {
        let key = match by {
            Lookup::Token(secret) => Column::TokenHash.eq(token::hash(secret)),
            Lookup::TokenHash(hash) => Column::TokenHash.eq(hash),
            Lookup::Verifier(secret) => Column::VerifierHash.eq(token::hash(secret)),
            Lookup::AccessToken(secret) => Column::AccessTokenHash.eq(token::hash(secret)),
            Lookup::DeviceCode(secret) => Column::DeviceCodeHash.eq(token::hash(secret)),
        };
        let Some(row) = Entity::find().filter(key).one(self.0).await? else { return Ok(None) };
        let holder = row
            .attempt_id
            .as_ref()
            .map_or(Column::AttemptId.is_null(), |id| Column::AttemptId.eq(id));
        Ok(Some(StoredTransaction {
            unchanged: all![Column::State.eq(row.state), Column::Failures.eq(row.failures), holder],
            token_hash: row.token_hash.clone(),
            salt: row.salt.clone(),
            seal: row.seal.clone().unwrap_or_default(),
            projects: row
                .projects
                .iter()
                .flat_map(|all| all.split_whitespace())
                .map(Into::into)
                .collect(),
            transaction: row.try_into().map_err(damaged)?,
        }))
    }

    /// Signs a user out of their own page.
    pub async fn delete_session(&self, session: &str) -> Result<(), DbErr> {
        let session = all![
            Column::VerifierHash.eq(token::hash(session)),
            Column::Purpose.eq(PurposeCode::Account)
        ];
        Entity::delete_many().filter(session).exec(self.0).await.map(drop)
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbErr> {
        delete_in_batches::<Entity>(self.0, Column::TokenHash, Column::ExpiresAt.lte(now)).await
    }
}

impl Transactions<'_, DbTransaction> {
    /// `browser` is set if the request had no signature. The seal may be empty.
    pub async fn add(
        &self,
        transaction: Transaction,
        token: &str,
        seal: Vec<u8>,
        browser: Option<IpAddr>,
        limits: &Limits,
        now: i64,
    ) -> Result<(), ServiceError> {
        let origin = browser.map(|address| Origin::new(address, &limits.shared_networks));
        let client = transaction.purpose.client();
        let networks = match &origin {
            // Every computer shares one client's room.
            Some(origin) if client.is_some_and(|it| it.consumer_key.is_of_computers()) => {
                origin.networks_from_site()
            }
            Some(origin) => Origin::networks(origin),
            None => Vec::new(),
        };
        let seal = Some(seal).filter(|seal| !seal.is_empty());
        let row = Model { seal, ..Model::new(token::hash(token), transaction, origin.as_ref()) };
        Room { db: self.0, limits, now }.check(&row, &networks).await?;
        Ok(insert(self.0, ActiveModel::from(row)).await?)
    }

    /// Stores `next` only if the transaction is still as it was read. False means that another
    /// request, on any replica, got there first.
    #[must_use = "a lost race must not be reported as success"]
    pub async fn advance(&self, stored: &StoredTransaction, next: State) -> Result<bool, DbErr> {
        let mut changes = ActiveModel::from(next);
        if changes.state == Set(StateCode::Collected) {
            (changes.certificate, changes.certreq) = (Set(None), Set(Vec::new()));
        }
        let update =
            Entity::update_many().set(changes).filter(Column::TokenHash.eq(&*stored.token_hash));
        Ok(update.filter(stored.unchanged.clone()).exec(self.0).await?.rows_affected == 1)
    }

    /// A session on the user's own page counts from the sign-in, however long its form was open.
    pub async fn start_session(
        &self,
        stored: &StoredTransaction,
        projects: &[Username],
        now: i64,
    ) -> Result<(), DbErr> {
        let projects = projects.iter().map(|name| &**name).collect::<Vec<_>>().join(" ");
        let update = Entity::update_many()
            .col_expr(Column::Projects, Expr::value(projects))
            .col_expr(Column::ExpiresAt, Expr::value(now + gatepass_model::transaction::LIFE));
        update.filter(Column::TokenHash.eq(&*stored.token_hash)).exec(self.0).await.map(drop)
    }

    /// Gives the transaction that waits for this code a new token, so that only one browser has it.
    pub async fn hand_over(&self, code: &UserCode, now: i64) -> Result<Option<String>, DbErr> {
        let token = code.token(&token::secret());
        let waiting = all![
            Column::UserCodeHash.eq(token::hash(code.to_string())),
            Column::State.eq(StateCode::Pending),
            Column::ExpiresAt.gt(now)
        ];
        let update =
            Entity::update_many().col_expr(Column::TokenHash, Expr::value(token::hash(&token)));
        Ok((update.filter(waiting).exec(self.0).await?.rows_affected == 1).then_some(token))
    }

    /// False means that there has been another poll of the same kind after `since`.
    pub async fn note_poll(
        &self,
        PollRequest { device_code, by_basic }: &PollRequest,
        since: i64,
        now: i64,
    ) -> Result<bool, DbErr> {
        let polled_at = if *by_basic { Column::PolledByBasicAt } else { Column::PolledAt };
        let rested =
            all![Column::DeviceCodeHash.eq(token::hash(device_code)), polled_at.lte(since)];
        let update = Entity::update_many().col_expr(polled_at, Expr::value(now));
        Ok(update.filter(rested).exec(self.0).await?.rows_affected == 1)
    }

    /// Deletes the user's certificates that were signed, but that no gateway has collected yet.
    pub async fn withhold_certificates(&self, username: &Username) -> Result<(), DbErr> {
        self.delete_users(username, Column::Certificate.is_not_null()).await
    }

    /// Signs whoever has had this name out of their own page.
    pub async fn delete_sessions_of(&self, username: &Username) -> Result<(), DbErr> {
        self.delete_users(username, Column::Purpose.eq(PurposeCode::Account)).await
    }

    /// SQLite folds the case of ASCII alone, so names are compared here.
    async fn delete_users(&self, username: &Username, which: Expr) -> Result<(), DbErr> {
        let named = Entity::find().filter(which).filter(Column::Username.is_not_null());
        let named = named.select_only().columns([Column::TokenHash, Column::Username]);
        for (token_hash, name) in named.into_tuple::<(Vec<u8>, String)>().all(self.0).await? {
            if name.to_lowercase() == username.folded() {
                Entity::delete_by_id(token_hash).exec(self.0).await?;
            }
        }
        Ok(())
    }
}
