//! OAuth 2: tokens for a code or a refresh token, and credentials for an access token.

use std::sync::Arc;

use gatepass_model::{Lifetime, Permission, Scope, grant::Grant, text};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault,
    convert::{or_empty, required},
    issuer::{
        redeem_request::Proof,
        token_service_server::TokenService,
        {self as pb},
    },
    transactions,
};

use super::{Keys, credential::Purchase, getcert::Getcert};
use crate::{
    policy::{Policy, not_offered},
    sequence::Sequence,
    signers::{ssh::UserKey, x509::X509},
};

pub(crate) struct Tokens {
    pub sequence: Arc<Sequence>,
    pub policy: Arc<Policy>,
    pub x509: Arc<X509>,
    pub keys: Arc<Keys>,
}

gatepass_rpc::serve!(TokenService for Tokens {
    redeem: RedeemRequest -> RedeemResponse,
    get_certificate: GetCertificateRequest -> GetCertificateResponse,
    get_ssh_certificate: GetSshCertificateRequest -> GetSshCertificateResponse,
});

impl Tokens {
    async fn redeem(&self, request: pb::RedeemRequest) -> Result<pb::RedeemResponse, Fault> {
        let id_tokens = self.keys.id_tokens.as_ref().ok_or_else(|| not_offered("OAuth 2"))?;
        let (holder, _) = self.policy.holder(required("client", request.client)?).await?;
        // A code works once, so the directory is asked before it is spent. A refresh can be repeated,
        // so there it is asked afterwards, and the new tokens are withheld if it refuses.
        let is_refresh = matches!(request.proof, Some(Proof::Refresh(_)));
        if let Some(directory) = &self.policy.directory {
            // Each withheld access token would push out one that the gateway has.
            directory.check_outage().await?;
        }
        if let (Some(Proof::Code(code)), Some(_)) = (&request.proof, &self.policy.directory) {
            let inspect = transactions::InspectRequest {
                access_token: String::new(),
                code: code.code.clone(),
            };
            let grant: Grant = required(
                "grant",
                self.sequence.grants().inspect(inspect).await?.into_inner().grant,
            )
            .map_err(Fault::internal)?;
            grant.check_held_by(&holder.client)?;
            self.policy.standing_of_grant(&grant).await?;
        }
        let proof = request.proof.map(|proof| match proof {
            Proof::Code(code) => transactions::redeem_request::Proof::Code(code),
            Proof::Refresh(refresh) => transactions::redeem_request::Proof::Refresh(refresh),
        });
        let request = transactions::RedeemRequest { holder: Some(holder.into()), proof };
        let transactions::RedeemResponse { tokens, grant, nonce } =
            self.sequence.grants().redeem(request).await?.into_inner();
        let grant: Grant = required("grant", grant).map_err(Fault::internal)?;
        let scope: Scope = required("scope", tokens.as_ref().and_then(|tokens| tokens.scope))
            .map_err(Fault::internal)?;
        if is_refresh {
            self.policy.standing_of_grant(&grant).await?;
        }
        let id_token = scope
            .has(Permission::OpenId)
            .then(|| id_tokens.sign(&grant, &scope, text::non_empty(&*nonce)));
        Ok(pb::RedeemResponse {
            tokens,
            id_token: or_empty(id_token.transpose().map_err(Fault::internal)?),
        })
    }

    async fn get_certificate(
        &self,
        request: pb::GetCertificateRequest,
    ) -> Result<pb::GetCertificateResponse, Fault> {
        if !self.keys.offer.x509 {
            return Err(not_offered("X.509 certificates"));
        }
        if !self.policy.features.oauth2.as_ref().is_some_and(|oauth2| oauth2.getcert) {
            return Err(not_offered("X.509 certificates over OAuth 2"));
        }
        let getcert = Getcert {
            service: self,
            request: CheckedCsr::from_der(request.certificate_request)
                .map_err(|error| Fault::invalid("certreq", text::sentence(error)))?,
            client: required("client", request.client)?,
            access_token: request.access_token,
            lifetime: Lifetime::from_seconds(request.lifetime_seconds),
        };
        Ok(pb::GetCertificateResponse { chain_pem: self.sequence.run(&getcert).await? })
    }

    async fn get_ssh_certificate(
        &self,
        request: pb::GetSshCertificateRequest,
    ) -> Result<pb::GetSshCertificateResponse, Fault> {
        let ca = self.keys.ssh.as_ref().ok_or_else(|| not_offered("SSH certificates"))?;
        let key = UserKey::find(&request.public_key)
            .map_err(|error| Fault::invalid("public_key", text::sentence(error)))?;
        let purchase = Purchase {
            service: self,
            signer: ca.signer_for(key),
            client: required("client", request.client)?,
            access_token: request.access_token,
            lifetime: Lifetime::from_seconds(request.lifetime_seconds),
        };
        Ok(pb::GetSshCertificateResponse { certificate: self.sequence.run(&purchase).await? })
    }
}
