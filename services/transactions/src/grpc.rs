//! The gRPC methods, each a call to the function of the same name.

use gatepass_proto::transactions::{
    self as pb, access_service_server::AccessService, attempt_service_server::AttemptService,
    flow_service_server::FlowService, grant_service_server::GrantService,
    ledger_service_server::LedgerService, relay_service_server::RelayService,
};
use tonic::{Request, Response, Status};

use crate::Transactions;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl FlowService for Transactions {
    async fn begin(&self, request: Request<pb::BeginRequest>) -> Reply<pb::BeginResponse> {
        Ok(self.begin(request.into_inner()).await?.into())
    }

    async fn begin_authorization(
        &self,
        request: Request<pb::BeginAuthorizationRequest>,
    ) -> Reply<pb::BeginAuthorizationResponse> {
        let token = self.begin_authorization(request.into_inner()).await?;
        Ok(pb::BeginAuthorizationResponse { token }.into())
    }

    async fn begin_account(
        &self,
        request: Request<pb::BeginAccountRequest>,
    ) -> Reply<pb::BeginAccountResponse> {
        let token = self.begin_account(&request.get_ref().address).await?;
        Ok(pb::BeginAccountResponse { token }.into())
    }

    async fn describe(&self, request: Request<pb::DescribeRequest>) -> Reply<pb::DescribeResponse> {
        Ok(self.describe(&request.get_ref().token).await?.into())
    }

    async fn deny(&self, request: Request<pb::DenyRequest>) -> Reply<pb::DenyResponse> {
        self.deny(request.into_inner()).await?;
        Ok(pb::DenyResponse {}.into())
    }

    async fn exchange(&self, request: Request<pb::ExchangeRequest>) -> Reply<pb::ExchangeResponse> {
        Ok(self.exchange(request.into_inner()).await?.into())
    }

    async fn collect(&self, request: Request<pb::CollectRequest>) -> Reply<pb::CollectResponse> {
        Ok(self.collect(request.into_inner()).await?.into())
    }

    async fn report_bad_signature(
        &self,
        request: Request<pb::ReportBadSignatureRequest>,
    ) -> Reply<pb::ReportBadSignatureResponse> {
        self.report_bad_signature(&request.get_ref().consumer_key);
        Ok(pb::ReportBadSignatureResponse {}.into())
    }
}

#[tonic::async_trait]
impl AttemptService for Transactions {
    async fn open_attempt(
        &self,
        request: Request<pb::OpenAttemptRequest>,
    ) -> Reply<pb::OpenAttemptResponse> {
        Ok(pb::OpenAttemptResponse { result: Some(self.open_attempt(request.into_inner()).await?) }
            .into())
    }

    async fn extend_attempts(
        &self,
        request: Request<pb::ExtendAttemptsRequest>,
    ) -> Reply<pb::ExtendAttemptsResponse> {
        self.extend_attempts(request.into_inner().attempt_ids).await?;
        Ok(pb::ExtendAttemptsResponse {}.into())
    }

    async fn close_attempt(
        &self,
        request: Request<pb::CloseAttemptRequest>,
    ) -> Reply<pb::CloseAttemptResponse> {
        Ok(pb::CloseAttemptResponse { approval: self.close_attempt(request.into_inner()).await? }
            .into())
    }
}

#[tonic::async_trait]
impl LedgerService for Transactions {
    async fn query_ledger(
        &self,
        request: Request<pb::QueryLedgerRequest>,
    ) -> Reply<pb::QueryLedgerResponse> {
        Ok(self.query_ledger(request.into_inner()).await?.into())
    }

    async fn list_grants(
        &self,
        request: Request<pb::ListGrantsRequest>,
    ) -> Reply<pb::ListGrantsResponse> {
        let grants = self.list_grants(request.into_inner()).await?;
        Ok(pb::ListGrantsResponse { grants }.into())
    }

    async fn list_suspensions(
        &self,
        _: Request<pb::ListSuspensionsRequest>,
    ) -> Reply<pb::ListSuspensionsResponse> {
        let suspensions = self.list_suspensions().await?;
        Ok(pb::ListSuspensionsResponse { suspensions }.into())
    }

    async fn count_by_day(
        &self,
        request: Request<pb::CountByDayRequest>,
    ) -> Reply<pb::CountByDayResponse> {
        Ok(pb::CountByDayResponse { days: self.count_by_day(request.get_ref().days).await? }.into())
    }
}

#[tonic::async_trait]
impl RelayService for Transactions {
    async fn record_staff_actions(
        &self,
        request: Request<pb::RecordStaffActionsRequest>,
    ) -> Reply<pb::RecordStaffActionsResponse> {
        self.record_staff_actions(request.into_inner().actions).await?;
        Ok(pb::RecordStaffActionsResponse {}.into())
    }

    async fn apply_user_action(
        &self,
        request: Request<pb::ApplyUserActionRequest>,
    ) -> Reply<pb::ApplyUserActionResponse> {
        let grants_ended =
            self.apply_user_action(request.into_inner()).await?.try_into().unwrap_or(u32::MAX);
        Ok(pb::ApplyUserActionResponse { grants_ended }.into())
    }

    async fn take_findings(
        &self,
        request: Request<pb::TakeFindingsRequest>,
    ) -> Reply<pb::TakeFindingsResponse> {
        Ok(pb::TakeFindingsResponse {
            findings: self.take_findings(request.into_inner().acknowledged_ids).await?,
        }
        .into())
    }
}

#[tonic::async_trait]
impl GrantService for Transactions {
    async fn redeem(&self, request: Request<pb::RedeemRequest>) -> Reply<pb::RedeemResponse> {
        Ok(self.redeem(request.into_inner()).await?.into())
    }

    async fn inspect(&self, request: Request<pb::InspectRequest>) -> Reply<pb::InspectResponse> {
        let grant = Some(self.inspect(&request.get_ref().access_token).await?);
        Ok(pb::InspectResponse { grant }.into())
    }

    async fn open_issue(
        &self,
        request: Request<pb::OpenIssueRequest>,
    ) -> Reply<pb::OpenIssueResponse> {
        Ok(self.open_issue(request.into_inner()).await?.into())
    }

    async fn close_issue(
        &self,
        request: Request<pb::CloseIssueRequest>,
    ) -> Reply<pb::CloseIssueResponse> {
        self.close_issue(request.into_inner()).await?;
        Ok(pb::CloseIssueResponse {}.into())
    }

    async fn record_ssh_certificate(
        &self,
        request: Request<pb::RecordSshCertificateRequest>,
    ) -> Reply<pb::RecordSshCertificateResponse> {
        Ok(self.record_ssh_certificate(request.into_inner()).await?.into())
    }
}

#[tonic::async_trait]
impl AccessService for Transactions {
    async fn identify(&self, request: Request<pb::IdentifyRequest>) -> Reply<pb::IdentifyResponse> {
        Ok(self.identify(&request.get_ref().access_token).await?.into())
    }

    async fn revoke(&self, request: Request<pb::RevokeRequest>) -> Reply<pb::RevokeResponse> {
        self.revoke(request.into_inner()).await?;
        Ok(pb::RevokeResponse {}.into())
    }

    async fn view_account(
        &self,
        request: Request<pb::ViewAccountRequest>,
    ) -> Reply<pb::ViewAccountResponse> {
        Ok(self.view_account(request.into_inner()).await?.into())
    }

    async fn end_own_grant(
        &self,
        request: Request<pb::EndOwnGrantRequest>,
    ) -> Reply<pb::EndOwnGrantResponse> {
        self.end_own_grant(request.into_inner()).await?;
        Ok(pb::EndOwnGrantResponse {}.into())
    }

    async fn leave_account(
        &self,
        request: Request<pb::LeaveAccountRequest>,
    ) -> Reply<pb::LeaveAccountResponse> {
        self.leave_account(&request.get_ref().session).await?;
        Ok(pb::LeaveAccountResponse {}.into())
    }

    async fn list_revoked_serials(
        &self,
        _: Request<pb::ListRevokedSerialsRequest>,
    ) -> Reply<pb::ListRevokedSerialsResponse> {
        let serials = self.list_revoked_serials().await?;
        Ok(pb::ListRevokedSerialsResponse { serials }.into())
    }
}
