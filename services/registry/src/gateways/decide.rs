use gatepass_database::{DbTransaction, ServiceError};
use gatepass_proto::{
    Fault, Reason,
    registry::{
        DecideRequest, Decision, Gateway,
        GatewayStatus::{Approved, Pending, Rejected, Revoked},
    },
};
use sea_orm::{ActiveValue::Set, entity::prelude::*};

use super::Record;
use crate::{
    Actor, Registry, fields, history,
    mail::Notice,
    tables::approval::{ActiveModel, Column, Entity},
};

impl Registry {
    pub async fn decide(
        &self,
        actor: &Actor,
        request: DecideRequest,
    ) -> Result<Gateway, ServiceError> {
        let reason = fields::reason(&request.reason)?;
        let (db, record) = self.change(&request.consumer_key).await?;
        self.apply(&db, actor, &record, request.decision(), &reason).await?;
        self.finish(db, &record.client.consumer_key).await
    }

    pub(super) async fn apply(
        &self,
        db: &DbTransaction,
        actor: &Actor,
        record: &Record,
        decision: Decision,
        reason: &str,
    ) -> Result<(), ServiceError> {
        let (from, to, done): (&[_], _, _) = match decision {
            Decision::Approve => (&[Pending, Rejected], Approved, "approved"),
            Decision::Reject => (&[Pending], Rejected, "rejected"),
            Decision::Revoke => (&[Approved], Revoked, history::REVOKED),
            Decision::Reinstate => (&[Revoked], Approved, "reinstated"),
            Decision::Unspecified => {
                return Err(Fault::invalid("decision", "Name a decision.").into());
            }
        };
        let status = record.status();
        if status == to {
            return Ok(());
        }
        let update = Entity::update_many()
            .set(ActiveModel {
                status: Set(to.label().to_owned()),
                approver: Set(actor.name().to_owned()),
                decided_at: Set(self.clock.now()),
                ..ActiveModel::new()
            })
            .filter(Column::ConsumerKey.eq(&record.client.consumer_key))
            .filter(Column::Status.is_in(from.iter().map(|status| status.label())));
        if update.exec(db).await?.rows_affected != 1 {
            let instead = match status {
                Approved => "revoked",
                Revoked => "reinstated",
                Rejected => "approved",
                _ => "approved or rejected",
            };
            let message =
                format!("This gateway is {status}, so it cannot be {done}. It can be {instead}.");
            return Err(Fault::new(Reason::Conflict, message).into());
        }
        self.record(db, actor, Some(&record.client), done, reason).await?;
        let notice =
            Notice::Decided { gateway: &record.client, done, serving: to == Approved, reason };
        Ok(self.post(db, notice).await?)
    }
}
