//! A type for each gRPC service. The `.proto` files say what each method does.

mod alerts;
mod gateways;
mod import;
mod registration;
mod sign_in;
mod staff;

pub use alerts::AlertAdmin;
use gatepass_proto::registry::{self as pb, lookup_service_server::LookupService};
pub use gateways::GatewayAdmin;
pub use import::Import;
pub use registration::Registration;
pub use sign_in::StaffSignIn;
pub use staff::StaffAdmin;

use crate::{Context, store::Gateways};

type Reply<T> = Result<T, gatepass_store::ServiceError>;

/// The service that the edge and the issuer call.
pub struct Lookup(pub Context);

gatepass_rpc::serve!(LookupService for Lookup {
    lookup: LookupRequest -> LookupResponse,
});

impl Lookup {
    pub async fn lookup(&self, request: pb::LookupRequest) -> Reply<pb::LookupResponse> {
        let gateway = Gateways(self.0.database.by_key()).get(&request.consumer_key).await?;
        Ok(gateway.into_gateway(self.0.clock.now()).into())
    }
}
