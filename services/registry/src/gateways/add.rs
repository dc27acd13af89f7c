//! New gateways, from the registration form or from staff.

use gatepass_database::{DbTransaction, ServiceError, insert, serialize_on};
use gatepass_model::{address, time, time::HOUR};
use gatepass_pkix::RsaKey;
use gatepass_proto::{
    Fault,
    registry::{
        AddGatewayRequest, Decision, Gateway, GatewayDetails, GatewayStatus, RegisterRequest,
        RegisterResponse,
    },
};
use gatepass_secrets::token;
use sea_orm::{ActiveValue::NotSet, IntoActiveModel, QueryOrder, QuerySelect, entity::prelude::*};

use super::Record;
use crate::{
    Actor, Registry, fields,
    mail::Notice,
    tables::{
        approval,
        client::{ActiveModel, Column, Entity, Model},
    },
};

impl Registry {
    pub async fn register(
        &self,
        request: RegisterRequest,
    ) -> Result<RegisterResponse, ServiceError> {
        // A private key is the mistake that matters most, so it is reported before any other.
        let key = fields::public_key(&request.public_key);
        if gatepass_pkix::holds_private_key(&request.public_key) {
            key.clone()?;
        }
        let details = fields::details(request.details)?;
        let key = key?;
        let registered_from = address::limit_key(address::parse(&request.address)?);
        let client =
            Model { registered_from, ..Model::new(new_key(), details, &key, self.clock.now()) };
        let answer =
            |consumer_key| RegisterResponse { consumer_key, key_fingerprint: key.fingerprint() };

        let db = self.database.write().await?;
        serialize_on(&db, b"registrations").await?;
        let pending = Entity::find()
            .inner_join(approval::Entity)
            .filter(approval::Column::Status.eq(GatewayStatus::Pending.label()));
        let same_name = pending.clone().filter(Column::FoldedName.eq(&client.folded_name));
        if let Some(earlier) =
            same_name.all(&db).await?.into_iter().find(|earlier| earlier.is_same_form(&client))
        {
            db.commit().await?;
            return Ok(answer(earlier.consumer_key));
        }
        // Gateways that staff added or imported do not use up the form's room.
        if pending.filter(Column::RegisteredFrom.ne("")).count(&db).await?
            >= self.limits.pending.get().into()
        {
            let message = format!(
                "{} registrations are waiting for review, which is the limit. Please try again later.",
                self.limits.pending
            );
            return Err(Fault::rate_limited(message, HOUR).into());
        }
        self.check_pace(&db, &client.registered_from).await?;

        let record = Record::pending(client);
        record.insert(&db).await?;
        let consumer_key = record.client.consumer_key;
        self.post(&db, Notice::Registered(&self.show(&db, &consumer_key).await?)).await?;
        db.commit().await?;
        Ok(answer(consumer_key))
    }

    async fn check_pace(&self, db: &DbTransaction, address: &str) -> Result<(), ServiceError> {
        let (now, limit) = (self.clock.now(), self.limits.per_address.get());
        let recent = Entity::find()
            .filter(Column::RegisteredFrom.eq(address))
            .filter(Column::CreatedAt.gt(now - HOUR));
        let Some(oldest) =
            recent.order_by_desc(Column::CreatedAt).offset(u64::from(limit) - 1).one(db).await?
        else {
            return Ok(());
        };
        let wait = oldest.created_at + HOUR - now;
        let message = format!(
            "Your address has made {limit} registrations in an hour, which is the limit. Try again in {}.",
            time::wait_in_words(wait)
        );
        Err(Fault::rate_limited(message, wait).into())
    }

    pub async fn add_gateway(
        &self,
        actor: &Actor,
        request: AddGatewayRequest,
    ) -> Result<Gateway, ServiceError> {
        let key = fields::public_key(&request.public_key)?;
        let details = fields::details(request.details)?;
        let record = Record::pending(Model::new(new_key(), details, &key, self.clock.now()));
        let db = self.database.write().await?;
        record.insert(&db).await?;
        self.record(&db, actor, Some(&record.client), "added", "").await?;
        if request.approve {
            self.apply(&db, actor, &record, Decision::Approve, "").await?;
        }
        self.finish(db, &record.client.consumer_key).await
    }
}

/// It parses as a Java URI, and needs no escaping in a query or a shell.
fn new_key() -> String {
    format!("gatepass-{}", token::id())
}

impl Record {
    fn pending(client: Model) -> Self {
        let approval = approval::Model {
            consumer_key: client.consumer_key.clone(),
            status: GatewayStatus::Pending.label().to_owned(),
            ..approval::Model::default()
        };
        Self { client, approval }
    }

    pub(super) async fn insert(&self, db: &DbTransaction) -> Result<(), DbErr> {
        insert(db, ActiveModel { id: NotSet, ..self.client.clone().into_active_model() }).await?;
        insert(db, self.approval.clone().into_active_model()).await
    }
}

impl Model {
    pub(super) fn new(
        consumer_key: String,
        details: GatewayDetails,
        key: &RsaKey,
        created_at: i64,
    ) -> Self {
        let GatewayDetails { name, home_url, error_url, email } = details;
        let public_key = key.der().to_vec();
        Self {
            consumer_key,
            name,
            home_url,
            error_url,
            email,
            public_key,
            created_at,
            ..Self::default()
        }
        .indexed()
    }

    /// Fills in the columns that are made from others.
    pub(super) fn indexed(self) -> Self {
        let searched = [&self.name, &self.consumer_key, &self.home_url, &self.email];
        let search_text = searched.map(|text| text.to_lowercase()).join("\n");
        Self { folded_name: fields::fold(&self.name), search_text, ..self }
    }

    fn is_same_form(&self, other: &Self) -> bool {
        let form = |model: &Self| {
            let Self { name, home_url, error_url, email, public_key, .. } = model.clone();
            (name, home_url, error_url, email, public_key)
        };
        form(self) == form(other)
    }
}
