//! The gRPC methods.

use gatepass_proto::{
    issuer::{
        self as pb, federation_service_server::FederationService,
        issuer_service_server::IssuerService, key_service_server::KeyService,
        token_service_server::TokenService,
    },
    transactions::Approval,
};
use tonic::{Request, Response, Status};

use crate::{
    Issuer,
    federation::{AuthenticationRequest, ProviderTokens},
    id_tokens::Signer,
    ssh::SshCa,
};

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl IssuerService for Issuer {
    async fn sign_in(&self, request: Request<pb::SignInRequest>) -> Reply<pb::SignInResponse> {
        let Approval { callback, verifier, purpose } = self.sign_in(request.into_inner()).await?;
        Ok(pb::SignInResponse { callback, verifier, purpose }.into())
    }
}

#[tonic::async_trait]
impl FederationService for Issuer {
    async fn depart(&self, request: Request<pb::DepartRequest>) -> Reply<pb::DepartResponse> {
        let pb::DepartRequest { trip, state } = request.into_inner();
        let request = AuthenticationRequest::try_from(trip)?;
        let url =
            self.providers.get(&request.provider)?.authorization_url(&request, &state).await?;
        Ok(pb::DepartResponse { url: url.into() }.into())
    }

    async fn arrive(&self, request: Request<pb::ArriveRequest>) -> Reply<pb::ArriveResponse> {
        let pb::ArriveRequest { trip, code, iss } = request.into_inner();
        let request = AuthenticationRequest::try_from(trip)?;
        let iss = Some(&*iss).filter(|iss| !iss.is_empty());
        let (identity, ProviderTokens { id_token, sealed_access_token }) =
            self.providers.get(&request.provider)?.redeem(&request, &code, iss).await?;
        let username = identity.username().to_owned();
        Ok(pb::ArriveResponse { id_token, username, sealed_access_token }.into())
    }
}

#[tonic::async_trait]
impl TokenService for Issuer {
    async fn redeem(&self, request: Request<pb::RedeemRequest>) -> Reply<pb::RedeemResponse> {
        Ok(self.redeem(request.into_inner()).await?.into())
    }

    async fn get_certificate(
        &self,
        request: Request<pb::GetCertificateRequest>,
    ) -> Reply<pb::GetCertificateResponse> {
        let chain_pem = self.get_certificate(request.into_inner()).await?;
        Ok(pb::GetCertificateResponse { chain_pem }.into())
    }

    async fn get_ssh_certificate(
        &self,
        request: Request<pb::GetSshCertificateRequest>,
    ) -> Reply<pb::GetSshCertificateResponse> {
        let certificate = self.get_ssh_certificate(request.into_inner()).await?;
        Ok(pb::GetSshCertificateResponse { certificate }.into())
    }
}

#[tonic::async_trait]
impl KeyService for Issuer {
    async fn get_keys(&self, _: Request<pb::GetKeysRequest>) -> Reply<pb::GetKeysResponse> {
        let jwks = self.id_tokens.as_ref().map(Signer::jwks).unwrap_or_default();
        let ssh_ca_key = self.ssh.as_ref().map(SshCa::public_line).unwrap_or_default();
        Ok(pb::GetKeysResponse { jwks, ssh_ca_key }.into())
    }
}
