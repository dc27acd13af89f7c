//! What the edge needs in order to seal requests.

use std::sync::Arc;

use gatepass_model::LifetimeLimits;
use gatepass_proto::{
    Fault,
    issuer::{self as pb, seal_service_server::SealService},
};

use crate::seals::Seals;

pub(crate) struct RequestSeals {
    pub seals: Arc<Seals>,
    pub lifetimes: LifetimeLimits,
}

gatepass_rpc::serve!(SealService for RequestSeals {
    get_request_keys: GetRequestKeysRequest -> GetRequestKeysResponse,
    report_bad_seal: ReportBadSealRequest -> ReportBadSealResponse,
});

impl RequestSeals {
    #[expect(clippy::unused_async, reason = "it is a gRPC method")]
    async fn get_request_keys(
        &self,
        _: pb::GetRequestKeysRequest,
    ) -> Result<pb::GetRequestKeysResponse, Fault> {
        Ok(pb::GetRequestKeysResponse {
            keys: self.seals.keys().map_or_else(Vec::new, |keys| keys.request_keys()),
            default_lifetime_seconds: self.lifetimes.default.seconds(),
            max_lifetime_seconds: self.lifetimes.max.seconds(),
        })
    }

    async fn report_bad_seal(
        &self,
        _: pb::ReportBadSealRequest,
    ) -> Result<pb::ReportBadSealResponse, Fault> {
        self.seals.refuse_request().await;
        Ok(pb::ReportBadSealResponse {})
    }
}
