//! Removes what has expired. Any number of replicas may do so at once.

use gatepass_database::ServiceError;
use gatepass_model::time::DAY;
use gatepass_proto::transactions::EntryKind;
use sea_orm::{Condition, QuerySelect, QueryTrait, entity::prelude::*};

use crate::{
    Transactions,
    grants::SSH_SKEW,
    monitor,
    tables::{
        access_token, attempt, entry, failure, finding, grant, nonce, ssh_certificate, tally,
        transaction,
    },
};

/// Rows to a statement, so that a backlog never holds up the requests.
const BATCH: u64 = 1000;
/// Seconds in which an issuer that lost touch may still report, before its attempt is written off.
const GRACE: i64 = 5;

impl Transactions {
    pub async fn sweep(&self) -> Result<(), ServiceError> {
        let now = self.clock.now();
        let lapsed = attempt::Entity::find().filter(attempt::Column::LeaseUntil.lt(now - GRACE));
        for attempt in lapsed.all(self.database.reader()).await? {
            let db = self.database.write().await?;
            self.reap(&db, &attempt.id).await?;
            db.commit().await?;
        }

        self.delete::<transaction::Entity>(
            transaction::Column::TokenHash,
            transaction::Column::ExpiresAt.lte(now),
        )
        .await?;
        self.delete::<nonce::Entity>(nonce::Column::Hash, nonce::Column::ExpiresAt.lt(now)).await?;
        self.delete::<access_token::Entity>(
            access_token::Column::Hash,
            access_token::Column::ExpiresAt.lt(now),
        )
        .await?;
        self.delete::<ssh_certificate::Entity>(
            ssh_certificate::Column::Serial,
            ssh_certificate::Column::ExpiresAt.lt(now - SSH_SKEW),
        )
        .await?;
        self.delete::<grant::Entity>(
            grant::Column::Id,
            grant::Column::MattersUntil.lt(now - SSH_SKEW),
        )
        .await?;
        self.delete::<failure::Entity>(
            failure::Column::AttemptId,
            failure::Column::At.lte(now - self.failure_window()),
        )
        .await?;
        self.delete::<tally::Entity>(
            tally::Column::Start,
            tally::Column::Start.lt(now - monitor::HISTORY),
        )
        .await?;
        let stale = Condition::all()
            .add(finding::Column::Delivered.eq(true))
            .add(finding::Column::At.lt(now - DAY));
        self.delete::<finding::Entity>(finding::Column::Id, stale).await?;
        if let Some(days) = self.limits.ledger_days {
            // Naming the kinds lets the database use the index on (kind, at).
            let kinds = entry::Column::Kind.is_in(EntryKind::ALL.iter().map(|kind| kind.label()));
            let old = Condition::all()
                .add(kinds)
                .add(entry::Column::At.lt(now - i64::from(days.get()) * DAY));
            self.delete::<entry::Entity>(entry::Column::Id, old).await?;
        }
        Ok(())
    }

    async fn delete<E: EntityTrait>(
        &self,
        key: E::Column,
        expired: impl Into<Condition>,
    ) -> Result<(), DbErr> {
        let batch =
            E::find().select_only().column(key).filter(expired.into()).limit(BATCH).into_query();
        let delete = E::delete_many().filter(key.in_subquery(batch));
        while delete.clone().exec(self.database.writer()).await?.rows_affected >= BATCH {}
        Ok(())
    }
}
