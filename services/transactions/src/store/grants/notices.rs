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
        let topic = match event {
            Event::EndedByStaff => format!("{} {}", self.consumer_key, self.username),
            _ => self.id.clone(),
        };
        let notice = UserNotice {
            id: String::new(),
            at,
            event: event.into(),
            email,
            username: self.username.clone(),
            gateway_name: self.gateway_name.clone(),
            detail: match &self.account {
                Some(name) => format!("{detail} (as the shared account {name})"),
                None => detail.to_owned(),
            },
        };
        UserNotices(db).add(topic, &self.consumer_key, &notice).await
    }
}
