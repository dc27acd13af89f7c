//! What staff can do about a user. Names are matched in any case, since LDAP ignores it.

use gatepass_database::{DbTransaction, ServiceError, insert_new, serialize_on};
use gatepass_model::{paging::MAX_PAGE_SIZE, text};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        ApplyUserActionRequest, EntryKind, Grant, ListGrantsRequest, Suspension, user_action::Kind,
    },
};
use gatepass_secrets::token;
use sea_orm::{Condition, IntoActiveModel, QueryOrder, QuerySelect, entity::prelude::*};

use super::{end, newest_standing};
use crate::{
    Transactions,
    tables::{entry, grant::Column, suspension, transaction},
};

impl Transactions {
    pub async fn list_grants(
        &self,
        request: ListGrantsRequest,
    ) -> Result<Vec<Grant>, ServiceError> {
        let username =
            text::line("username", "The user name", &request.username, 255)?.to_lowercase();
        let key = text::line("gateway", "The consumer key", &request.consumer_key, 255)?;
        let which = Condition::all()
            .add_option((!username.is_empty()).then(|| Column::FoldedUsername.eq(username)))
            .add_option((!key.is_empty()).then(|| Column::ConsumerKey.eq(key)));
        let grants =
            newest_standing(self.clock.now()).filter(which).limit(u64::from(MAX_PAGE_SIZE));
        Ok(grants.all(self.database.reader()).await?.into_iter().map(Into::into).collect())
    }

    pub async fn list_suspensions(&self) -> Result<Vec<Suspension>, ServiceError> {
        let rows = suspension::Entity::find().order_by_asc(suspension::Column::Username);
        let rows = rows.all(self.database.reader()).await?.into_iter();
        Ok(rows
            .map(|suspension::Model { username, at, actor, reason }| Suspension {
                username,
                at,
                actor,
                reason,
            })
            .collect())
    }

    /// Counts the grants that it ended.
    pub async fn apply_user_action(
        &self,
        ApplyUserActionRequest { actor, action }: ApplyUserActionRequest,
    ) -> Result<usize, ServiceError> {
        let action = action.unwrap_or_default();
        let reason = text::line("reason", "The reason", &action.reason, 500)?;
        let note = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
        let why = format!("staff ended it{note}");
        let now = self.clock.now();
        let record = |username, verb: &str| entry::Model {
            at: now,
            username,
            actor: actor.clone(),
            detail: format!("{verb} the user{note}"),
            ..entry::Model::default()
        };

        let db = self.database.write_many().await?;
        let ended = match action.kind {
            Some(Kind::EndGrant(id)) => {
                let id = id.trim();
                if !token::is_id(id) || end(&db, Column::Id.eq(id), now, &actor, &why).await? == 0 {
                    return Err(
                        Fault::new(Reason::NotFound, "No standing grant has that id.").into()
                    );
                }
                1
            }
            Some(Kind::EndGrantsOf(name)) => {
                end(&db, Column::FoldedUsername.eq(folded(&name)?), now, &actor, &why).await?
            }
            Some(Kind::Suspend(name)) => {
                let username = folded(&name)?;
                lock(&db, &username).await?;
                let row = suspension::Model {
                    username: username.clone(),
                    at: now,
                    actor: actor.clone(),
                    reason,
                };
                if insert_new(&db, row.into_active_model()).await? {
                    record(username.clone(), "suspended")
                        .append(&db, EntryKind::StaffAction)
                        .await?;
                }
                withhold_certificates(&db, &username).await?;
                end(&db, Column::FoldedUsername.eq(username), now, &actor, "the user was suspended")
                    .await?
            }
            Some(Kind::Resume(name)) => {
                let username = folded(&name)?;
                if suspension::Entity::delete_by_id(&username).exec(&db).await?.rows_affected == 0 {
                    return Err(Fault::new(Reason::NotFound, "That user is not suspended.").into());
                }
                record(username, "resumed").append(&db, EntryKind::StaffAction).await?;
                0
            }
            None => return Err(Fault::invalid("action", "Say what to do.").into()),
        };
        db.commit().await?;
        Ok(ended)
    }
}

/// The answer holds until `db` commits, so a grant cannot slip in beside a suspension.
pub(crate) async fn is_suspended(db: &DbTransaction, username: &str) -> Result<bool, DbErr> {
    let username = username.to_lowercase();
    lock(db, &username).await?;
    Ok(suspension::Entity::find_by_id(username).one(db).await?.is_some())
}

/// Stops those that were signed, but that no gateway has collected yet.
async fn withhold_certificates(db: &DbTransaction, folded: &str) -> Result<(), DbErr> {
    let waiting =
        transaction::Entity::find().filter(transaction::Column::Certificate.is_not_null());
    let waiting: Vec<(Vec<u8>, String)> = waiting
        .select_only()
        .columns([transaction::Column::TokenHash, transaction::Column::Username])
        .into_tuple()
        .all(db)
        .await?;
    for (token_hash, _) in waiting.into_iter().filter(|(_, name)| name.to_lowercase() == folded) {
        transaction::Entity::delete_by_id(token_hash).exec(db).await?;
    }
    Ok(())
}

async fn lock(db: &DbTransaction, folded: &str) -> Result<(), DbErr> {
    serialize_on(db, format!("suspension {folded}").as_bytes()).await
}

fn folded(name: &str) -> Result<String, Fault> {
    Ok(text::username(name)?.to_lowercase())
}
