//! For the registry: what staff have done, and what the monitor has found.

use std::sync::Arc;

use gatepass_model::{
    Username,
    ledger::{ClientRef, Entry, EntryKind, Parties},
    text, time,
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, required},
    transactions::{self as pb, relay_service_server::RelayService, user_action::Kind},
};

use super::Reply;
use crate::{
    Context,
    store::{Grants, Ledger, Monitor, Suspensions, Transactions, UserNames, Which},
};

/// Seconds by which our clock may be ahead of the registry's.
const REVOCATION_MARGIN: i64 = 60;
/// Seconds by which an action may reach us late, and keep its own time.
const MAX_DELAY: i64 = 20;

pub struct Relay {
    pub(crate) context: Context,
    pub(crate) monitor: Arc<Monitor>,
}

gatepass_rpc::serve!(RelayService for Relay {
    record_staff_actions: RecordStaffActionsRequest -> RecordStaffActionsResponse,
    apply_user_action: ApplyUserActionRequest -> ApplyUserActionResponse,
    take_findings: TakeFindingsRequest -> TakeFindingsResponse,
});

impl Relay {
    pub async fn record_staff_actions(
        &self,
        request: pb::RecordStaffActionsRequest,
    ) -> Reply<pb::RecordStaffActionsResponse> {
        let db = self.context.database.write_many().await?;
        for action in request.actions {
            let key = optional(&action.consumer_key)?;
            let gateway = key
                .clone()
                .map(|consumer_key| ClientRef { consumer_key, name: action.gateway_name });
            let now = self.context.clock.now();
            // An entry that is older than the checkpoint before it would look slipped in.
            let (at, detail) = if now - action.at > MAX_DELAY {
                (now, format!("{} (at {})", action.detail, time::rfc3339(action.at)))
            } else {
                (action.at, action.detail)
            };
            let entry =
                staff_action(at, &action.actor, Parties { gateway, ..Parties::default() }, detail);
            if Ledger(&db).append_once(&action.id, entry).await?
                && action.ends_grants
                && let Some(key) = &key
            {
                let its_grants =
                    [Which::Gateway(key), Which::MadeBy(action.at + REVOCATION_MARGIN)];
                Grants(&db)
                    .end(
                        &its_grants,
                        Some(&action.actor),
                        "the gateway was revoked",
                        self.context.clock.now(),
                    )
                    .await?;
            }
        }
        db.commit().await?;
        Ok(pb::RecordStaffActionsResponse {})
    }

    pub async fn apply_user_action(
        &self,
        request: pb::ApplyUserActionRequest,
    ) -> Reply<pb::ApplyUserActionResponse> {
        let pb::UserAction { kind, reason } = required("action", request.action)?;
        let reason = text::line("reason", "The reason", &reason, 500)?;
        let note = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
        let (actor, now) = (&request.actor, self.context.clock.now());
        let entry = |username: &Username, verb: &str| {
            let parties =
                Parties { username: username.folded().parse().ok(), ..Parties::default() };
            staff_action(now, actor, parties, format!("{verb} the user{note}"))
        };

        let db = self.context.database.write_many().await?;
        let (grants, why) = (Grants(&db), format!("staff ended it{note}"));
        let person =
            async |name: String| -> Reply<_> { Ok(UserNames(&db).person(name.parse()?).await?) };
        let ended = match required("action", kind)? {
            Kind::EndGrant(id) => match id.parse() {
                Ok(id) if grants.end(&[Which::Id(&id)], Some(actor), &why, now).await? == 1 => 1,
                _ => {
                    return Err(
                        Fault::new(Reason::NotFound, "No standing grant has that id.").into()
                    );
                }
            },
            Kind::EndGrantsOf(name) => {
                grants.end(&[Which::User(&person(name).await?)], Some(actor), &why, now).await?
            }
            Kind::Suspend(name) => {
                let person = person(name).await?;
                if Suspensions(&db).add(&person, actor, &reason, now).await? {
                    Ledger(&db).append(entry(&person.name, "suspended")).await?;
                }
                for tenure in UserNames(&db).tenures(&person).await? {
                    if tenure.last.is_none() {
                        Transactions(&db).withhold_certificates(&tenure.username.parse()?).await?;
                    }
                }
                grants
                    .end(&[Which::User(&person)], Some(actor), "the user was suspended", now)
                    .await?
            }
            Kind::Resume(name) => {
                let person = person(name).await?;
                if !Suspensions(&db).remove(&person).await? {
                    return Err(Fault::new(Reason::NotFound, "That user is not suspended.").into());
                }
                Ledger(&db).append(entry(&person.name, "resumed")).await?;
                0
            }
        };
        db.commit().await?;
        Ok(pb::ApplyUserActionResponse { grants_ended: ended.try_into().unwrap_or(u32::MAX) })
    }

    pub async fn take_findings(
        &self,
        request: pb::TakeFindingsRequest,
    ) -> Reply<pb::TakeFindingsResponse> {
        Ok(pb::TakeFindingsResponse {
            findings: self.monitor.take_findings(request.acknowledged_ids).await?,
        })
    }
}

fn staff_action(at: i64, actor: &str, parties: Parties, detail: String) -> Entry {
    Entry {
        actor: Some(actor.to_owned()),
        ..Entry::new(at, EntryKind::StaffAction, parties, detail)
    }
}
