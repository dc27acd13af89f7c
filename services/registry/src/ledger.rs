//! admin-ui's reads of the ledger, passed on to transactions once the session has been checked.

use gatepass_proto::transactions::{
    self as pb, ledger_service_client::LedgerServiceClient, ledger_service_server::LedgerService,
};
use gatepass_rpc::Channel;
use tonic::{Request, Response, Result};

use crate::grpc::ForStaff;

pub struct Ledger(pub LedgerServiceClient<Channel>);

macro_rules! forward {
    ($($method:ident: $request:ident -> $reply:ident,)+) => {
        #[tonic::async_trait]
        impl LedgerService for ForStaff<Ledger> {$(
            async fn $method(&self, request: Request<pb::$request>) -> Result<Response<pb::$reply>> {
                self.actor(&request).await?;
                Ok(self.api.0.clone().$method(request.into_inner()).await?.into_inner().into())
            }
        )+}
    };
}

forward! {
    query_ledger: QueryLedgerRequest -> QueryLedgerResponse,
    count_by_day: CountByDayRequest -> CountByDayResponse,
    list_grants: ListGrantsRequest -> ListGrantsResponse,
    list_suspensions: ListSuspensionsRequest -> ListSuspensionsResponse,
}
