//! The gRPC methods, each a call to the function of the same name.

use gatepass_proto::transactions::{
    self as pb, attempt_service_server::AttemptService, flow_service_server::FlowService,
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
