//! A type for each gRPC service. The `.proto` files say what each method does.

mod credential;
mod getcert;
mod sign_in;
mod tokens;

use std::sync::Arc;

use gatepass_model::text::non_empty;
use gatepass_proto::{
    Fault,
    convert::{or_empty, required},
    issuer::{
        federation_service_server::FederationService,
        key_service_server::KeyService,
        {self as pb},
    },
};
pub(crate) use sign_in::SignIns;
pub(crate) use tokens::Tokens;

use crate::{
    identity::{AuthenticationRequest, ProviderTokens, Providers},
    signers::{id_tokens::IdTokens, ssh::SshCa},
};

pub(crate) struct Federation(pub Arc<Providers>);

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
        let url = self.0.get(&request.provider)?.authorization_url(&request, &state).await?;
        Ok(pb::DepartResponse { url: url.into() })
    }

    /// Redeems the code with which the user has come back.
    async fn arrive(
        &self,
        pb::ArriveRequest { trip, code, iss }: pb::ArriveRequest,
    ) -> Result<pb::ArriveResponse, Fault> {
        let request: AuthenticationRequest = required("trip", trip)?;
        let (identity, ProviderTokens { id_token, sealed_access_token }) =
            self.0.get(&request.provider)?.redeem(&request, &code, non_empty(&*iss)).await?;
        Ok(pb::ArriveResponse {
            id_token,
            username: identity.user.name().to_string(),
            sealed_access_token,
        })
    }
}

/// The keys that the issuer holds itself. Each is absent if its feature is off.
pub(crate) struct Keys {
    pub id_tokens: Option<IdTokens>,
    pub ssh: Option<SshCa>,
    pub offer: pb::GetOfferResponse,
}

gatepass_rpc::serve!(KeyService for Keys {
    get_keys: GetKeysRequest -> GetKeysResponse,
    get_offer: GetOfferRequest -> GetOfferResponse,
});

#[expect(clippy::unused_async, reason = "they are gRPC methods")]
impl Keys {
    async fn get_offer(&self, _: pb::GetOfferRequest) -> Result<pb::GetOfferResponse, Fault> {
        Ok(self.offer)
    }

    async fn get_keys(&self, _: pb::GetKeysRequest) -> Result<pb::GetKeysResponse, Fault> {
        Ok(pb::GetKeysResponse {
            jwks: or_empty(self.id_tokens.as_ref().map(IdTokens::jwks)),
            ssh_ca_key: or_empty(self.ssh.as_ref().map(SshCa::public_line)),
        })
    }
}
