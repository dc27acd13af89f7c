//! A type for each gRPC service. The `.proto` files say what each method does.

mod credential;
mod exchange;
mod getcert;
mod introspect;
mod keys;
mod released;
mod seals;
mod sign_in;
mod signed_log;
mod staff;
mod tokens;

use std::sync::Arc;

use gatepass_model::text::non_empty;
use gatepass_proto::{
    Fault,
    convert::required,
    issuer::{self as pb, federation_service_server::FederationService},
};
pub(crate) use keys::Keys;
pub(crate) use seals::RequestSeals;
pub(crate) use sign_in::SignIns;
pub(crate) use signed_log::SignedLog;
pub(crate) use staff::StaffSignIns;
pub(crate) use tokens::Tokens;

use crate::{
    identity::{AuthenticationRequest, ProviderTokens, Providers},
    second_factor::SecondFactor,
};

pub(crate) struct Federation {
    pub providers: Arc<Providers>,
    pub second_factor: SecondFactor,
}

gatepass_rpc::serve!(FederationService for Federation {
    depart: DepartRequest -> DepartResponse,
    arrive: ArriveRequest -> ArriveResponse,
});

impl Federation {
    /// Gives the URL at which the user signs in.
    async fn depart(
        &self,
        pb::DepartRequest { trip, state }: pb::DepartRequest,
    ) -> Result<pb::DepartResponse, Fault> {
        let request: AuthenticationRequest = required("trip", trip)?;
        let url =
            self.providers.get(&request.provider)?.authorization_url(&request, &state).await?;
        Ok(pb::DepartResponse { url: url.into() })
    }

    /// Redeems the code with which the user has come back.
    async fn arrive(
        &self,
        pb::ArriveRequest { trip, code, iss }: pb::ArriveRequest,
    ) -> Result<pb::ArriveResponse, Fault> {
        let request: AuthenticationRequest = required("trip", trip)?;
        let (identity, ProviderTokens { id_token, sealed_access_token }) = self
            .providers
            .get(&request.provider)?
            .redeem(&request, &code, non_empty(&*iss))
            .await?;
        Ok(pb::ArriveResponse {
            id_token,
            username: identity.user.name().to_string(),
            sealed_access_token,
            needs_code: self.second_factor.after_campus(&identity.how).is_some(),
        })
    }
}
