//! The outbox. A message is committed with the change that it reports, and sent afterwards.

mod for_users;
mod letter;
mod mailer;
mod notice;

use gatepass_database::{Database, DbTransaction, insert};
use gatepass_model::time::{DAY, HOUR, MINUTE};
use gatepass_proto::transactions::UserNotice;
use gatepass_secrets::token;
use gatepass_server::Clock;
use gatepass_store::ServiceError;
use gatepass_telemetry::metrics;
use letter::{ActiveModel, Column, Entity, Model};
use lettre::Address;
pub use mailer::{MailConfig, Mailer};
pub(crate) use notice::Notice;
use sea_orm::{
    ActiveValue::{NotSet, Set},
    QueryOrder, QuerySelect,
    entity::prelude::*,
};

const AT_ONCE: u32 = 50;
/// For how long a replica has a message to itself. Longer than sending can take.
const LEASE: i64 = MINUTE;
/// While the server is away, a message is tried again after a tenth of its age, within these.
const RETRY: (i64, i64) = (2, 5 * MINUTE);
/// A message that the server refuses outright is tried hourly, in case the fault is in the config.
const GIVE_UP: i64 = 7 * DAY;

pub struct Outbox {
    pub(crate) database: Database,
    pub(crate) clock: Clock,
    /// Without one, no mail is sent or kept.
    pub(crate) mailer: Option<Mailer>,
}

impl Outbox {
    pub(crate) async fn post(&self, db: &DbTransaction, notice: Notice<'_>) -> Result<(), DbErr> {
        let Some(mailer) = &self.mailer else { return Ok(()) };
        for recipient in notice.recipients(mailer.staff()) {
            self.add(db, token::id(), recipient, notice.text()).await?;
        }
        Ok(())
    }

    pub(crate) async fn post_to_user(
        &self,
        db: &DbTransaction,
        notice: &UserNotice,
    ) -> Result<(), DbErr> {
        // An address that cannot be used would be tried for a week.
        let is_sendable = self.mailer.is_some() && notice.email.parse::<Address>().is_ok();
        let Some(text) = for_users::text(notice).filter(|_| is_sendable) else { return Ok(()) };
        self.add(db, notice.id.clone(), notice.email.clone(), text).await
    }

    /// How many more messages the next round of sending could take.
    pub(crate) async fn room(&self) -> Result<u32, DbErr> {
        let due = Entity::find().filter(Column::DueAt.lte(self.clock.now()));
        let count = due.count(self.database.reader()).await?;
        Ok(AT_ONCE.saturating_sub(count.try_into().unwrap_or(u32::MAX)))
    }

    async fn add(
        &self,
        db: &DbTransaction,
        message_id: String,
        recipient: String,
        (subject, body): (String, String),
    ) -> Result<(), DbErr> {
        let row = ActiveModel {
            id: NotSet,
            message_id: Set(message_id),
            recipient: Set(recipient),
            subject: Set(subject),
            body: Set(body),
            created_at: Set(self.clock.now()),
            due_at: Set(0),
        };
        insert(db, row).await
    }

    /// Sends what is due. Any number of replicas may do so at once.
    pub async fn send_due(&self) -> Result<(), ServiceError> {
        let Some(mailer) = &self.mailer else { return Ok(()) };
        let due =
            Entity::find().filter(Column::DueAt.lte(self.clock.now())).order_by_asc(Column::Id);
        for letter in due.limit(u64::from(AT_ONCE)).all(self.database.reader()).await? {
            if self.postpone(&letter, Column::DueAt.eq(letter.due_at), LEASE).await? {
                self.send(mailer, &letter).await?;
            }
        }
        metrics::mail_waiting(Entity::find().count(self.database.reader()).await?);
        Ok(())
    }

    async fn send(&self, mailer: &Mailer, letter: &Model) -> Result<(), DbErr> {
        if let Err(failure) = mailer.send(letter).await {
            let (age, error) =
                (self.clock.now() - letter.created_at, format!("{:#}", failure.error));
            if !failure.refused || age < GIVE_UP {
                tracing::warn!(
                    error,
                    to = letter.recipient,
                    "a message was not sent; it stays in the outbox"
                );
                let wait = if failure.refused { HOUR } else { (age / 10).clamp(RETRY.0, RETRY.1) };
                return self.postpone(letter, Expr::value(true), wait).await.map(drop);
            }
            tracing::error!(
                error,
                to = letter.recipient,
                "a message was refused for a week, and is dropped"
            );
        }
        Entity::delete_by_id(letter.id).exec(self.database.writer()).await.map(drop)
    }

    async fn postpone(&self, letter: &Model, only_if: Expr, seconds: i64) -> Result<bool, DbErr> {
        let update =
            Entity::update_many().col_expr(Column::DueAt, Expr::value(self.clock.now() + seconds));
        let update = update.filter(Column::Id.eq(letter.id)).filter(only_if);
        Ok(update.exec(self.database.writer()).await?.rows_affected == 1)
    }
}
