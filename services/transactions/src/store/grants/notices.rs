//! What users are told of their grants, if the directory gave their address.

use gatepass_database::DbTransaction;
use gatepass_proto::transactions::{UserNotice, user_notice::Event};
use sea_orm::DbErr;

use super::table::Model;
use crate::store::UserNotices;

pub struct NewGrant {
    pub(super) row: Model,
    pub(super) terms: String,
}

impl NewGrant {
    pub async fn tell_user(&self, db: &DbTransaction) -> Result<(), DbErr> {
        self.row.tell_user(db, Event::Granted, &self.terms, self.row.created_at).await
    }
}

impl Model {
    pub(super) async fn tell_user(
        &self,
        db: &DbTransaction,
        event: Event,
        detail: &str,
        at: i64,
    ) -> Result<(), DbErr> {
        // A grant of an earlier release has an address only if its gateway asked for one.
        let Some(email) = self.contact.clone().or_else(|| self.email.clone()) else {
            return Ok(());
        };
        let shared = self.account.as_ref().map_or_else(String::new, |name| format!(" as {name}"));
        let topic = match event {
            Event::EndedByStaff => format!("{} {}{shared}", self.consumer_key, self.username),
            _ => self.id.clone(),
        };
        let notice = UserNotice {
            id: String::new(),
            at,
            event: event.into(),
            email,
            username: self.username.clone(),
            gateway_name: self.gateway_name.clone(),
            detail: detail.to_owned(),
            run_as: self.account.clone().unwrap_or_default(),
        };
        UserNotices(db).add(topic, &self.consumer_key, &notice).await
    }
}
