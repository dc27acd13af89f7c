//! The accounts that sign in to admin-ui, their sessions, and the guesses at their passwords.

mod account;
mod guess;
mod session;

use gatepass_database::{DbTransaction, insert, insert_new};
use gatepass_model::{
    staff::StaffRole,
    time::{HOUR, MINUTE},
};
use gatepass_proto::registry as pb;
use gatepass_secrets::token;
use gatepass_store::{FailureTable, Guesser, ServiceError, Throttle};
use sea_orm::{QueryOrder, QuerySelect, entity::prelude::*};

const SESSION_LIFE: i64 = 8 * HOUR;
const IDLE_LIFE: i64 = 30 * MINUTE;
const THROTTLE: Throttle<guess::Entity> = Throttle {
    table: guess::Entity,
    per_name: 10,
    per_address: 30,
    window: 15 * MINUTE,
    network_advice: "",
};

pub struct Staff<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Staff<'_, C> {
    pub async fn list(&self) -> Result<Vec<pb::Staff>, DbErr> {
        let rows = account::Entity::find().order_by_asc(account::Column::Name).all(self.0).await?;
        Ok(rows
            .into_iter()
            .map(|account::Model { name, created_at, role, .. }| pb::Staff {
                name,
                created_at,
                role,
            })
            .collect())
    }

    /// A role that a later release has made is taken for the least.
    pub async fn role(&self, name: &str) -> Result<Option<StaffRole>, DbErr> {
        let account = account::Entity::find_by_id(name).one(self.0).await?;
        Ok(account.map(|account| account.role.parse().unwrap_or(StaffRole::Reader)))
    }

    pub async fn password_hash(&self, name: &str) -> Result<Option<String>, DbErr> {
        Ok(account::Entity::find_by_id(name)
            .one(self.0)
            .await?
            .map(|account| account.password_hash))
    }
}

/// Each change says whether it was made.
impl Staff<'_, DbTransaction> {
    pub async fn add(
        &self,
        name: &str,
        password_hash: String,
        role: StaffRole,
        created_at: i64,
    ) -> Result<bool, DbErr> {
        insert_new(
            self.0,
            account::ActiveModel::from(account::Model {
                name: name.to_owned(),
                password_hash,
                created_at,
                role: role.to_string(),
            }),
        )
        .await
    }

    pub async fn remove(&self, name: &str) -> Result<bool, DbErr> {
        Ok(account::Entity::delete_by_id(name).exec(self.0).await?.rows_affected == 1)
    }

    pub async fn set_password(&self, name: &str, hash: String) -> Result<bool, DbErr> {
        let update = account::Entity::update_many()
            .col_expr(account::Column::PasswordHash, Expr::value(hash));
        Ok(update.filter(account::Column::Name.eq(name)).exec(self.0).await?.rows_affected == 1)
    }

    pub async fn set_role(&self, name: &str, role: StaffRole) -> Result<bool, DbErr> {
        let update = account::Entity::update_many()
            .col_expr(account::Column::Role, Expr::value(role.label()));
        Ok(update.filter(account::Column::Name.eq(name)).exec(self.0).await?.rows_affected == 1)
    }

    /// If it still has this password, it keeps it until the commit.
    pub async fn has_password(&self, name: &str, hash: &str) -> Result<bool, DbErr> {
        let unchanged =
            account::Entity::find_by_id(name).filter(account::Column::PasswordHash.eq(hash));
        Ok(unchanged.lock_shared().one(self.0).await?.is_some())
    }
}

pub struct Sessions<'a, C>(pub &'a C);

impl<C: ConnectionTrait> Sessions<'_, C> {
    pub async fn open(&self, secret: &str, name: String, now: i64) -> Result<(), DbErr> {
        self.delete(session::Column::OpenedAt.lte(now - SESSION_LIFE)).await?;
        let row = session::Model { hash: token::hash(secret), name, opened_at: now, seen_at: now };
        insert(self.0, session::ActiveModel::from(row)).await.map(drop)
    }

    /// Whose session it is, and when it was last marked as used.
    pub async fn live(&self, secret: &str, now: i64) -> Result<Option<(String, i64)>, DbErr> {
        let row = session::Entity::find_by_id(token::hash(secret)).one(self.0).await?;
        let row =
            row.filter(|row| now < row.opened_at + SESSION_LIFE && now < row.seen_at + IDLE_LIFE);
        Ok(row.map(|row| (row.name, row.seen_at)))
    }

    pub async fn mark_used(&self, secret: &str, now: i64) -> Result<(), DbErr> {
        let update =
            session::Entity::update_many().col_expr(session::Column::SeenAt, Expr::value(now));
        update.filter(session::Column::Hash.eq(token::hash(secret))).exec(self.0).await.map(drop)
    }

    pub async fn close(&self, secret: &str) -> Result<(), DbErr> {
        self.delete(session::Column::Hash.eq(token::hash(secret))).await
    }

    pub async fn close_all_of(&self, name: &str) -> Result<(), DbErr> {
        self.delete(session::Column::Name.eq(name)).await
    }

    async fn delete(&self, which: Expr) -> Result<(), DbErr> {
        session::Entity::delete_many().filter(which).exec(self.0).await.map(drop)
    }
}

pub struct StaffGuesses<'a>(pub &'a DbTransaction);

impl StaffGuesses<'_> {
    /// Counts a guess as failed before it is checked, so that guessing in parallel gains nothing.
    /// Gives its id.
    pub async fn admit(&self, guesser: &Guesser, now: i64) -> Result<String, ServiceError> {
        THROTTLE.admit(self.0, guesser, async { Ok(Vec::new()) }, now).await?;
        self.delete(THROTTLE.aged_out(now)).await?;
        let id = token::id();
        THROTTLE.count_failure(self.0, &id, guesser, now).await?;
        Ok(id)
    }

    /// Counts the recent failures on every account, and guesses that are being checked.
    pub async fn count(&self, now: i64) -> Result<u64, DbErr> {
        guess::Entity::find()
            .filter(sea_orm::ExprTrait::not(THROTTLE.aged_out(now)))
            .count(self.0)
            .await
    }

    pub async fn forget(&self, id: &str) -> Result<(), DbErr> {
        self.delete(guess::Column::Id.eq(id)).await
    }

    pub async fn forget_all_of(&self, name: &str) -> Result<(), DbErr> {
        self.delete(guess::Column::Target.eq(name)).await
    }

    async fn delete(&self, which: Expr) -> Result<(), DbErr> {
        guess::Entity::delete_many().filter(which).exec(self.0).await.map(drop)
    }
}

impl FailureTable for guess::Entity {
    const ID: guess::Column = guess::Column::Id;
    const NAME: guess::Column = guess::Column::Target;
    const ADDRESS: guess::Column = guess::Column::Address;
    const AT: guess::Column = guess::Column::At;
}
