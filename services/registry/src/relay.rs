//! The line to the transactions service, which has the ledger and sees the traffic.

use std::time::Duration;

use gatepass_proto::{
    Fault,
    registry::{ActOnUserRequest, ActOnUserResponse},
    transactions::{
        ApplyUserActionRequest, RecordStaffActionsRequest, TakeFindingsRequest,
        relay_service_client::RelayServiceClient,
    },
};
use gatepass_rpc::Channel;
use gatepass_store::ServiceError;

use crate::{Actor, AlertAdmin, Context, store::History};

#[derive(Clone)]
pub struct Relay {
    pub context: Context,
    pub transactions: RelayServiceClient<Channel>,
}

impl Relay {
    pub async fn act_on_user(
        &self,
        actor: &Actor,
        request: ActOnUserRequest,
    ) -> Result<ActOnUserResponse, ServiceError> {
        let request =
            ApplyUserActionRequest { actor: actor.name().to_owned(), action: request.action };
        let applied = self.transactions.clone().apply_user_action(request).await?;
        Ok(ActOnUserResponse { grants_ended: applied.get_ref().grants_ended })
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

    pub async fn fetch_findings(&self) -> Result<(), ServiceError> {
        let mut acknowledged_ids = Vec::new();
        loop {
            let taken = self
                .transactions
                .clone()
                .take_findings(TakeFindingsRequest { acknowledged_ids })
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
