//! OAuth 2 grants: a user's approval, which outlives the transaction that made it.

mod account;
mod issue;
mod staff;
mod tokens;

use gatepass_database::{DbTransaction, insert};
use gatepass_model::{
    time,
    time::{DAY, MINUTE},
};
use gatepass_proto::{
    Fault, Reason,
    transactions::{Authorization, EntryKind, Grant, Scope, close_attempt_request::Authenticated},
};
use gatepass_secrets::token;
pub(crate) use issue::SSH_SKEW;
use sea_orm::{Condition, IntoActiveModel, QueryOrder, entity::prelude::*};
pub(crate) use staff::is_suspended;

use crate::tables::{
    entry,
    grant::{Column, Entity, Model},
    transaction,
};

/// RFC 6749 §4.1.2 allows up to ten minutes.
const CODE_LIFE: i64 = 5 * MINUTE;
const ACCESS_TOKEN_LIFE: i64 = 15 * MINUTE;

/// Makes the grant for an approved transaction. `entry` says who signed in, and from where.
pub(crate) async fn create(
    db: &DbTransaction,
    row: &transaction::Model,
    asked: Authorization,
    code: &str,
    how: Authenticated,
    entry: entry::Model,
) -> Result<(), DbErr> {
    let scope = asked.scope.unwrap_or_default();
    let (expires_at, renewal) = if scope.offline_access {
        (asked.renew_until, format!(", renewable until {}", time::minute(asked.renew_until)))
    } else {
        (entry.at + CODE_LIFE + ACCESS_TOKEN_LIFE, String::new())
    };
    let grant = Model {
        id: token::id(),
        username: entry.username.clone(),
        folded_username: entry.username.to_lowercase(),
        consumer_key: row.consumer_key.clone(),
        gateway_name: row.gateway_name.clone(),
        user_address: entry.user_address.clone(),
        scope: scope.to_string(),
        acr: how.acr,
        lifetime_seconds: row.lifetime_seconds,
        code_hash: token::hash(code),
        code_challenge: asked.code_challenge,
        redirect_uri: asked.redirect_uri,
        nonce: asked.nonce,
        family_hash: None,
        refresh_hash: None,
        ended: false,
        created_at: entry.at,
        expires_at,
        matters_until: expires_at,
    };
    let detail = format!("Grant {} for {scope}{renewal}. {}", grant.id, how.detail);
    entry::Model { detail, ..entry }.append(db, EntryKind::Granted).await?;
    insert(db, grant.into_active_model()).await
}

/// Ends the matching grants, each with a ledger entry, and counts them.
pub(crate) async fn end(
    db: &DbTransaction,
    which: impl Into<Condition>,
    now: i64,
    actor: &str,
    why: &str,
) -> Result<usize, DbErr> {
    let ending = Entity::update_many().col_expr(Column::Ended, Expr::value(true));
    let ended = ending.filter(standing(now)).filter(which.into()).exec_with_returning(db).await?;
    for grant in &ended {
        let detail = format!("Grant {} ended: {why}.", grant.id);
        let entry = entry::Model { actor: actor.to_owned(), detail, ..grant.entry(now) };
        entry.append(db, EntryKind::GrantEnded).await?;
    }
    Ok(ended.len())
}

/// The grants that ending would still make a difference to.
fn standing(now: i64) -> Condition {
    Condition::all().add(Column::Ended.eq(false)).add(Column::MattersUntil.gt(now))
}

fn newest_standing(now: i64) -> Select<Entity> {
    Entity::find().filter(standing(now)).order_by_desc(Column::CreatedAt).order_by_asc(Column::Id)
}

fn invalid(message: &str) -> Fault {
    Fault::new(Reason::GrantInvalid, message)
}

impl Model {
    fn scope(&self) -> Scope {
        Scope::from_names(&self.scope)
    }

    /// When renewal stops, under the gateway's present limit.
    fn renewable_until(&self, renewal_days: u32) -> Option<i64> {
        let limit = self.created_at + i64::from(renewal_days) * DAY;
        self.scope().offline_access.then_some(self.expires_at.min(limit))
    }

    fn check_live(&self, now: i64) -> Result<(), Fault> {
        if self.ended {
            return Err(invalid("This grant has been ended. The user must approve a new request."));
        }
        if now >= self.expires_at {
            return Err(expired());
        }
        Ok(())
    }

    fn entry(&self, at: i64) -> entry::Model {
        entry::Model {
            at,
            username: self.username.clone(),
            consumer_key: self.consumer_key.clone(),
            gateway_name: self.gateway_name.clone(),
            user_address: self.user_address.clone(),
            ..entry::Model::default()
        }
    }
}

fn expired() -> Fault {
    invalid("This grant has expired. The user must approve a new request.")
}

impl From<Model> for Grant {
    fn from(row: Model) -> Self {
        Self {
            scope: Some(row.scope()),
            id: row.id,
            username: row.username,
            consumer_key: row.consumer_key,
            gateway_name: row.gateway_name,
            created_at: row.created_at,
            expires_at: row.expires_at,
            matters_until: row.matters_until,
            acr: row.acr,
        }
    }
}
