//! One change that a member of staff makes to one gateway.

use gatepass_database::DbTransaction;
use gatepass_model::{
    gateway::{Decision, GatewayStatus},
    text,
};
use gatepass_proto::{Fault, Reason, registry as pb};
use sea_orm::DbErr;

use crate::{
    Actor, Context,
    api::Reply,
    mail::Notice,
    store::{Gateways, History, STOP_JOBS, StoredGateway},
};

pub struct Change<'a> {
    pub gateway: StoredGateway,
    pub now: i64,
    context: &'a Context,
    actor: &'a Actor,
    db: DbTransaction,
}

impl<'a> Change<'a> {
    pub async fn add(
        context: &'a Context,
        actor: &'a Actor,
        gateway: StoredGateway,
    ) -> Reply<Self> {
        let db = context.database.write().await?;
        Gateways(&db).insert(&gateway).await?;
        let change = Self { gateway, now: context.clock.now(), context, actor, db };
        change.record("added", "").await?;
        Ok(change)
    }

    pub async fn begin(context: &'a Context, actor: &'a Actor, consumer_key: &str) -> Reply<Self> {
        let (db, key) = (context.database.write().await?, text::trim(consumer_key));
        Gateways(&db).lock(key).await?;
        let gateway = Gateways(&db).get(key).await?;
        Ok(Self { gateway, now: context.clock.now(), context, actor, db })
    }

    /// Stores the gateway as it now is.
    pub async fn save(&self, action: &str, note: &str) -> Result<(), DbErr> {
        Gateways(&self.db).update(&self.gateway).await?;
        self.record(action, note).await
    }

    /// Tells the gateway's operator that its key or its secret has changed.
    pub async fn tell_operator(&self, note: &str) -> Result<(), DbErr> {
        self.context
            .outbox
            .post(&self.db, Notice::KeyChanged { gateway: &self.gateway, note })
            .await
    }

    pub async fn decide(&mut self, decision: Decision, reason: &str) -> Reply<()> {
        let (before, done) = (self.gateway.status, decision.past_tense());
        if before == decision.status() {
            return Ok(());
        }
        self.gateway.status = decision.status();
        (self.gateway.approver, self.gateway.decided_at) =
            (Some(self.actor.name().to_owned()), Some(self.now));
        if !before.decisions().contains(&decision)
            || !Gateways(&self.db).update_status(&self.gateway, before).await?
        {
            let instead: Vec<_> =
                before.decisions().iter().map(|other| other.past_tense()).collect();
            let message = format!(
                "This gateway is {before}, so it cannot be {done}. It can be {}.",
                instead.join(" or ")
            );
            return Err(Fault::new(Reason::Conflict, message).into());
        }
        self.record(done, reason).await?;
        Ok(self
            .context
            .outbox
            .post(&self.db, Notice::Decided { gateway: &self.gateway, decision, reason })
            .await?)
    }

    pub async fn stop_jobs(&self) -> Reply<()> {
        if self.gateway.status != GatewayStatus::Revoked {
            let rule = "Only a revoked gateway's jobs can be stopped.";
            return Err(Fault::invalid("stop_jobs", rule).into());
        }
        Ok(self.record(STOP_JOBS, "").await?)
    }

    /// Gives the gateway as the change left it.
    pub async fn commit(self) -> Reply<Option<pb::Gateway>> {
        let profile = Gateways(&self.db).profile(self.gateway, self.now).await?;
        self.db.commit().await?;
        Ok(Some(profile.into()))
    }

    async fn record(&self, action: &str, note: &str) -> Result<(), DbErr> {
        History(&self.db).record(self.actor, Some(&self.gateway), action, note, self.now).await
    }
}
