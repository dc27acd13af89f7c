//! The line to the transactions service, which has the ledger and sees the traffic.

use std::time::Duration;

use gatepass_proto::{
    Fault, Reason,
    issuer::{DescribeUserRequest, DescribeUserResponse, staff_service_client::StaffServiceClient},
    registry::{
        ActOnUserRequest, ActOnUserResponse, DecideRequest, Decision, ExplainUserRequest,
        ExplainUserResponse, GetRevocationProgressRequest, GetRevocationProgressResponse,
    },
    transactions::{
        ApplyUserActionRequest, GetEndingProgressRequest, GetEndingProgressResponse,
        RecordStaffActionsRequest, TakeFindingsRequest, TakeUserNoticesRequest, UserAction,
        relay_service_client::RelayServiceClient, user_action::Kind,
    },
};
use gatepass_rpc::Channel;
use gatepass_store::ServiceError;

use crate::{
    Actor, AlertAdmin, Context,
    store::{History, STOP_JOBS, log_staff_action},
};

/// For how long staff wait for transactions to answer.
pub const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Relay {
    pub context: Context,
    pub transactions: RelayServiceClient<Channel>,
}

impl Relay {
    pub async fn explain_user(
        &self,
        _: &Actor,
        ExplainUserRequest { username }: ExplainUserRequest,
    ) -> Result<ExplainUserResponse, ServiceError> {
        let ask = async |mut issuer: StaffServiceClient<_>| {
            issuer.describe_user(DescribeUserRequest { username }).await
        };
        let DescribeUserResponse { is_in_good_standing, description } =
            self.context.issuer.call(ask).await?;
        Ok(ExplainUserResponse { is_in_good_standing, description })
    }

    pub async fn act_on_user(
        &self,
        actor: &Actor,
        request: ActOnUserRequest,
    ) -> Result<ActOnUserResponse, ServiceError> {
        let action = request.action.clone();
        let request =
            ApplyUserActionRequest { actor: actor.name().to_owned(), action: request.action };
        let applied = self.transactions.clone().apply_user_action(request).await?.into_inner();
        if let Some(UserAction { kind: Some(kind), reason, stop_jobs }) = &action {
            let (verb, target) = match kind {
                Kind::EndGrant(id) => ("grant ended", id),
                Kind::EndGrantsOf(name) => ("user's grants ended", name),
                Kind::Suspend(name) => ("user suspended", name),
                Kind::Resume(name) => ("user resumed", name),
                Kind::RevokeCertificate(certificate) => {
                    ("certificate revoked", &certificate.serial)
                }
            };
            log_staff_action(actor, verb, target, reason);
            if *stop_jobs {
                log_staff_action(actor, STOP_JOBS, target, "");
            }
        }
        Ok(ActOnUserResponse { grants_ended: applied.grants_ended, grant_id: applied.grant_id })
    }

    pub async fn get_revocation_progress(
        &self,
        _: &Actor,
        request: GetRevocationProgressRequest,
    ) -> Result<GetRevocationProgressResponse, ServiceError> {
        let GetEndingProgressResponse { is_done, grants_ended } =
            self.progress(&request.consumer_key).await?;
        Ok(GetRevocationProgressResponse { is_done, grants_ended })
    }

    /// Until its old grants have all ended, they would work again and its new ones would be ended too.
    pub async fn check_reinstatement(&self, request: &DecideRequest) -> Result<(), ServiceError> {
        if request.decision() == Decision::Reinstate
            && let GetEndingProgressResponse { is_done: false, grants_ended } =
                self.progress(&request.consumer_key).await?
        {
            let message = format!(
                "Its grants are still being ended, with {grants_ended} so far. Reinstate it when that is done."
            );
            return Err(Fault::new(Reason::Conflict, message).into());
        }
        Ok(())
    }

    async fn progress(&self, gateway: &str) -> Result<GetEndingProgressResponse, ServiceError> {
        self.send_actions(PATIENCE).await?;
        let request = GetEndingProgressRequest { consumer_key: gateway.to_owned() };
        let mut transactions = self.transactions.clone();
        let call = tokio::time::timeout(PATIENCE, transactions.get_ending_progress(request));
        Ok(call.await.map_err(Fault::unavailable)??.into_inner())
    }

    /// A replica that repeats another's work does no harm, since the ledger takes each id once.
    pub async fn send_actions(&self, timeout: Duration) -> Result<(), ServiceError> {
        let (database, mut transactions) = (&self.context.database, self.transactions.clone());
        loop {
            let actions = History(database.reader()).unsent().await?;
            if actions.is_empty() {
                return Ok(());
            }
            let ids = actions.iter().map(|action| action.id.clone()).collect();
            let call = transactions.record_staff_actions(RecordStaffActionsRequest { actions });
            tokio::time::timeout(timeout, call).await.map_err(Fault::unavailable)??;
            History(database.writer()).mark_sent(ids).await?;
        }
    }

    /// It takes no more than the outbox can send at once, so that mail for staff never waits long.
    pub async fn fetch_user_notices(&self) -> Result<(), ServiceError> {
        let (outbox, mut acknowledged_ids) = (&self.context.outbox, Vec::new());
        loop {
            let request = TakeUserNoticesRequest { acknowledged_ids, count: outbox.room().await? };
            let notices =
                self.transactions.clone().take_user_notices(request).await?.into_inner().notices;
            if notices.is_empty() {
                return Ok(());
            }
            let db = self.context.database.write_many().await?;
            for notice in &notices {
                outbox.post_to_user(&db, notice).await?;
            }
            db.commit().await?;
            acknowledged_ids = notices.into_iter().map(|notice| notice.id).collect();
        }
    }

    pub async fn fetch_findings(&self) -> Result<(), ServiceError> {
        let mut acknowledged_ids = Vec::new();
        loop {
            let taken = self
                .transactions
                .clone()
                .take_findings(TakeFindingsRequest {
                    acknowledged_ids,
                    now: self.context.clock.now(),
                })
                .await?;
            let findings = taken.into_inner().findings;
            if findings.is_empty() {
                return Ok(());
            }
            acknowledged_ids = findings.iter().map(|finding| finding.id.clone()).collect();
            for finding in findings {
                AlertAdmin(self.context.clone()).raise(finding).await?;
            }
        }
    }
}
