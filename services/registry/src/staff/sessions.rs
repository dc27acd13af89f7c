use gatepass_database::{ServiceError, insert, serialize_on};
use gatepass_model::{
    address, time,
    time::{HOUR, MINUTE},
};
use gatepass_proto::{Fault, Reason, registry::OpenSessionRequest};
use gatepass_secrets::{password, token};
use sea_orm::{IntoActiveModel, QueryOrder, QuerySelect, entity::prelude::*};

use super::account_name;
use crate::{
    Actor, Registry,
    tables::{guess, session, staff},
};

const SESSION_LIFE: i64 = 8 * HOUR;
const IDLE_LIFE: i64 = 30 * MINUTE;
const GUESS_WINDOW: i64 = 15 * MINUTE;
const GUESSES_PER_NAME: u64 = 10;
const GUESSES_PER_ADDRESS: u64 = 30;

impl Registry {
    pub async fn open_session(&self, request: OpenSessionRequest) -> Result<String, ServiceError> {
        let address = address::limit_key(address::parse(&request.address)?);
        let name = account_name(&request.name).unwrap_or_default();
        let account = staff::Entity::find_by_id(&name).one(self.database.reader()).await?;
        // An unknown name may be a password. Sixteen bits of its hash limit it like a known name,
        // and are too few to give it away.
        let target = if account.is_some() {
            name.clone()
        } else {
            format!("?{:?}", &token::hash(&name)[..2])
        };
        let guess = self.admit_guess(target, address).await?;

        let hash = account.map(|account| account.password_hash);
        let wrong = || Fault::new(Reason::WrongPassword, "The name or password is not right.");
        if !password::verify(request.password.into(), hash.clone()).await? {
            tracing::warn!(
                account = hash.map(|_| name),
                address = request.address,
                "a staff sign-in failed"
            );
            return Err(wrong().into());
        }
        let (session, now) = (token::secret(), self.clock.now());
        let db = self.database.write().await?;
        // The password may have been changed, to shut someone out, while it was being checked.
        let unchanged =
            staff::Entity::find_by_id(&name).filter(staff::Column::PasswordHash.eq(hash));
        unchanged.lock_shared().one(&db).await?.ok_or_else(wrong)?;
        guess::Entity::delete_by_id(guess).exec(&db).await?;
        session::Entity::delete_many()
            .filter(session::Column::OpenedAt.lte(now - SESSION_LIFE))
            .exec(&db)
            .await?;
        let row =
            session::Model { hash: token::hash(&session), name, opened_at: now, seen_at: now };
        insert(&db, row.into_active_model()).await?;
        db.commit().await?;
        Ok(session)
    }

    /// Counts a guess as failed before it is checked, so that guessing in parallel gains nothing.
    async fn admit_guess(&self, target: String, address: String) -> Result<String, ServiceError> {
        let now = self.clock.now();
        let db = self.database.write().await?;
        serialize_on(&db, b"staff guesses").await?;
        guess::Entity::delete_many()
            .filter(guess::Column::At.lte(now - GUESS_WINDOW))
            .exec(&db)
            .await?;
        let limits = [
            (guess::Column::Target.eq(&target), GUESSES_PER_NAME),
            (guess::Column::Address.eq(&address), GUESSES_PER_ADDRESS),
        ];
        for (same, limit) in limits {
            let newest_first = guess::Entity::find().filter(same).order_by_desc(guess::Column::At);
            if let Some(blocking) = newest_first.offset(limit - 1).one(&db).await? {
                let wait = blocking.at + GUESS_WINDOW - now;
                let message = format!(
                    "There have been too many failed sign-ins. Try again in {}.",
                    time::wait_in_words(wait)
                );
                return Err(Fault::rate_limited(message, wait).into());
            }
        }
        let id = token::id();
        insert(&db, guess::Model { id: id.clone(), target, address, at: now }.into_active_model())
            .await?;
        db.commit().await?;
        Ok(id)
    }

    pub async fn check_session(&self, session: &str) -> Result<Actor, ServiceError> {
        let now = self.clock.now();
        let row =
            session::Entity::find_by_id(token::hash(session)).one(self.database.reader()).await?;
        let row =
            row.filter(|row| now < row.opened_at + SESSION_LIFE && now < row.seen_at + IDLE_LIFE);
        let row = row.ok_or_else(|| Fault::new(Reason::SessionEnded, "Please sign in."))?;
        if now >= row.seen_at + MINUTE {
            let touch =
                session::Entity::update_many().col_expr(session::Column::SeenAt, Expr::value(now));
            touch.filter(session::Column::Hash.eq(row.hash)).exec(self.database.writer()).await?;
        }
        Ok(Actor::authenticated_as(row.name))
    }

    pub async fn close_session(&self, session: &str) -> Result<(), ServiceError> {
        session::Entity::delete_by_id(token::hash(session)).exec(self.database.writer()).await?;
        Ok(())
    }
}
