//! A transaction's states, and the one way to move between them.
//!
//! ```text
//! Pending ⇄ SigningIn → Approved → Exchanged → Collected
//!    └──────────┴→ Denied     SigningIn → Exhausted
//! ```

use gatepass_database::{DbTransaction, ServiceError};
use gatepass_proto::{
    Fault, Reason,
    transactions::{Authorization, Purpose},
};
use gatepass_secrets::token;
use prost::Message;
use sea_orm::{ActiveValue::Set, entity::prelude::*};

use crate::tables::transaction::{ActiveModel, Column, Entity, Model};

/// Wrong passwords allowed in one transaction.
pub const MAX_FAILURES: i64 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Text", rename_all = "snake_case")]
pub enum State {
    #[default]
    Pending,
    SigningIn,
    Approved,
    Exchanged,
    Collected,
    Denied,
    Exhausted,
}

impl State {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Pending | Self::SigningIn)
    }

    /// Why a step that needs another state is refused.
    pub fn refusal(self) -> Fault {
        match self {
            Self::Pending | Self::SigningIn => {
                Fault::new(Reason::TokenUnknown, "The user has not approved this request.")
            }
            Self::Approved | Self::Exchanged | Self::Collected => used(),
            Self::Denied => Fault::new(Reason::Denied, "The user denied this request."),
            Self::Exhausted => Fault::new(
                Reason::AttemptsExhausted,
                "This request ended after too many failed sign-ins.",
            ),
        }
    }
}

impl Model {
    pub async fn by_token(
        connection: &impl ConnectionTrait,
        token: &str,
    ) -> Result<Self, ServiceError> {
        Ok(Entity::find_by_id(token::hash(token)).one(connection).await?.ok_or_else(unknown)?)
    }

    pub fn purpose(&self) -> Purpose {
        i32::try_from(self.purpose).unwrap_or_default().try_into().unwrap_or_default()
    }

    pub fn authorization(&self) -> Option<Authorization> {
        (self.purpose() == Purpose::Oauth2).then(|| Authorization::decode(&self.asked[..]).ok())?
    }

    pub fn check_live(&self, now: i64) -> Result<(), Fault> {
        if now >= self.expires_at {
            return Err(Fault::new(
                Reason::TokenExpired,
                "This request has expired: it must finish within 15 minutes.",
            ));
        }
        Ok(())
    }

    /// Moves to `next`, with `changes`, only if the row is still as it was read. False means that
    /// another request, on any replica, got there first.
    #[must_use = "a lost race must not be reported as success"]
    pub async fn advance(
        &self,
        transaction: &DbTransaction,
        next: State,
        changes: ActiveModel,
    ) -> Result<bool, DbErr> {
        let holder = match &self.attempt_id {
            Some(attempt) => Column::AttemptId.eq(attempt),
            None => Column::AttemptId.is_null(),
        };
        let attempt_id =
            if next == State::SigningIn { changes.attempt_id.clone() } else { Set(None) };
        let update = Entity::update_many()
            .set(ActiveModel { state: Set(next), attempt_id, ..changes })
            .filter(Column::TokenHash.eq(self.token_hash.clone()))
            .filter(Column::State.eq(self.state))
            .filter(Column::Failures.eq(self.failures))
            .filter(holder);
        Ok(update.exec(transaction).await?.rows_affected == 1)
    }
}

/// Another gateway's token gets the same answer as one that never existed.
pub fn unknown() -> Fault {
    Fault::new(Reason::TokenUnknown, "The token or verifier is not known. It may have expired.")
}

pub fn used() -> Fault {
    Fault::new(Reason::TokenUsed, "This token has already been used.")
}
