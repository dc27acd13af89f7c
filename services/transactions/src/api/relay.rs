//! For the registry: what staff have done, and what the monitor has found.

use std::sync::Arc;

use gatepass_model::{
    ConsumerKey,
    ledger::{ClientRef, Parties},
    text, time,
};
use gatepass_proto::{
    convert::{optional, required},
    transactions::{self as pb, relay_service_server::RelayService},
};

use super::{
    Reply,
    user_actions::{UserAction, staff_action},
};
use crate::{
    Context,
    store::{Ledger, Monitor, Revocations, RevokedGateway, RevokedGateways, UserNotices},
};

/// Seconds by which an action's time may differ from ours, and be kept.
const MAX_DELAY: u64 = 20;
const MAX_NOTICES: u32 = 100;

pub struct Relay {
    pub(crate) context: Context,
    pub(crate) monitor: Arc<Monitor>,
}

gatepass_rpc::serve!(RelayService for Relay {
    record_staff_actions: RecordStaffActionsRequest -> RecordStaffActionsResponse,
    apply_user_action: ApplyUserActionRequest -> ApplyUserActionResponse,
    get_ending_progress: GetEndingProgressRequest -> GetEndingProgressResponse,
    take_findings: TakeFindingsRequest -> TakeFindingsResponse,
    take_user_notices: TakeUserNoticesRequest -> TakeUserNoticesResponse,
});

impl Relay {
    pub async fn record_staff_actions(
        &self,
        request: pb::RecordStaffActionsRequest,
    ) -> Reply<pb::RecordStaffActionsResponse> {
        let (db, mut revoked) = (self.context.database.write_many().await?, Vec::new());
        for action in request.actions {
            let key = optional(&action.consumer_key)?;
            let gateway = key
                .clone()
                .map(|consumer_key| ClientRef { consumer_key, name: action.gateway_name });
            let now = self.context.clock.now();
            // An entry that is older than the checkpoint before it would look slipped in.
            let (at, detail) = if now.abs_diff(action.at) > MAX_DELAY {
                (now, format!("{} (at {})", action.detail, time::rfc3339(action.at)))
            } else {
                (action.at, action.detail)
            };
            let entry =
                staff_action(at, &action.actor, Parties { gateway, ..Parties::default() }, detail);
            if Ledger(&db).append_once(&action.id, entry).await?
                && let Some(key) = key.filter(|_| action.ends_grants)
            {
                let gateway = RevokedGateway { actor: action.actor, stops_jobs: action.stops_jobs };
                RevokedGateways(&db).add(&key, gateway).await?;
                revoked.push(key);
            }
        }
        db.commit().await?;
        // Most gateways need no more than this. The rest is done in the background.
        for gateway in revoked {
            self.context.ender().end_batch_of(&gateway).await?;
        }
        Ok(pb::RecordStaffActionsResponse {})
    }

    pub async fn apply_user_action(
        &self,
        request: pb::ApplyUserActionRequest,
    ) -> Reply<pb::ApplyUserActionResponse> {
        let pb::UserAction { kind, reason, stop_jobs } = required("action", request.action)?;
        let reason = text::line("reason", "The reason", &reason, 500)?;
        let action =
            UserAction { context: &self.context, actor: &request.actor, reason, stop_jobs };
        action.apply(required("action", kind)?).await
    }

    pub async fn get_ending_progress(
        &self,
        request: pb::GetEndingProgressRequest,
    ) -> Reply<pb::GetEndingProgressResponse> {
        let (gateway, db): (ConsumerKey, _) =
            (request.consumer_key.parse()?, self.context.database.reader());
        if let Some(grants_ended) = RevokedGateways(db).grants_ended(&gateway).await? {
            return Ok(pb::GetEndingProgressResponse { is_done: false, grants_ended });
        }
        if Revocations(db).is_behind().await? {
            self.context.list.update().await?;
        }
        Ok(pb::GetEndingProgressResponse { is_done: true, grants_ended: 0 })
    }

    pub async fn take_findings(
        &self,
        request: pb::TakeFindingsRequest,
    ) -> Reply<pb::TakeFindingsResponse> {
        self.context.clock.hear("a registry", request.now);
        Ok(pb::TakeFindingsResponse {
            findings: self.monitor.take_findings(request.acknowledged_ids).await?,
        })
    }

    pub async fn take_user_notices(
        &self,
        pb::TakeUserNoticesRequest { acknowledged_ids, count }: pb::TakeUserNoticesRequest,
    ) -> Reply<pb::TakeUserNoticesResponse> {
        let (database, now) = (&self.context.database, self.context.clock.now());
        if !acknowledged_ids.is_empty() {
            UserNotices(database.writer()).remove(acknowledged_ids).await?;
        }
        let held = RevokedGateways(database.by_key()).list().await?;
        let ids = UserNotices(database.reader()).due(count.min(MAX_NOTICES), &held, now).await?;
        if ids.is_empty() {
            return Ok(pb::TakeUserNoticesResponse::default());
        }
        let db = database.write_many().await?;
        let notices = UserNotices(&db).lease(ids, now).await?;
        db.commit().await?;
        Ok(pb::TakeUserNoticesResponse { notices })
    }
}
