//! OAuth 2: tokens for a code or a refresh token, and credentials for an access token.

use std::sync::Arc;

use gatepass_model::{ClusterId, Interface, Lifetime, Permission, Scope, grant::Grant, text};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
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
    signers::x509::X509,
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
    get_credential: GetCredentialRequest -> GetCredentialResponse,
    get_ssh_certificate: GetSshCertificateRequest -> GetSshCertificateResponse,
});

impl Tokens {
    async fn redeem(&self, request: pb::RedeemRequest) -> Result<pb::RedeemResponse, Fault> {
        let id_tokens = self.keys.id_tokens.as_ref().ok_or_else(|| not_offered("OAuth 2"))?;
        let (holder, _) = self.policy.holder(required("client", request.client)?).await?;
        if let Some(directory) = &self.policy.directory {
            // Each withheld access token would push out one that the gateway has.
            directory.check_outage().await?;
        }
        // A code works once, so the directory is asked before it is spent. A refresh can be repeated,
        // so there it is asked afterwards, and the new tokens are withheld if it refuses.
        let closed = match (&request.proof, &self.policy.directory) {
            (Some(Proof::Code(code)), Some(_)) => {
                let inspect = transactions::InspectRequest {
                    access_token: String::new(),
                    code: code.code.clone(),
                };
                let inspected = self.sequence.grants().inspect(inspect).await?.into_inner();
                let grant: Grant = required("grant", inspected.grant).map_err(Fault::internal)?;
                grant.check_held_by(&holder.client)?;
                Some(self.ask_directory(&grant, &grant.scope).await?)
            }
            _ => None,
        };
        let proof = request.proof.map(|proof| match proof {
            Proof::Code(code) => transactions::redeem_request::Proof::Code(code),
            Proof::Refresh(refresh) => transactions::redeem_request::Proof::Refresh(refresh),
        });
        let request = transactions::RedeemRequest { holder: Some(holder.into()), proof };
        let transactions::RedeemResponse { tokens, grant, nonce } =
            self.sequence.grants().redeem(request).await?.into_inner();
        let grant: Grant = required("grant", grant).map_err(Fault::internal)?;
        let mut tokens: transactions::Tokens =
            required("tokens", tokens).map_err(Fault::internal)?;
        let scope: Scope = required("scope", tokens.scope.take()).map_err(Fault::internal)?;
        let closed = match closed {
            Some(closed) => closed,
            None => self.ask_directory(&grant, &scope).await?,
        };
        let scope = scope.without_clusters(&closed);
        let id_token = scope
            .has(Permission::OpenId)
            .then(|| id_tokens.sign(&grant, &scope, text::non_empty(&*nonce)));
        Ok(pb::RedeemResponse {
            tokens: Some(transactions::Tokens { scope: Some(scope.into()), ..tokens }),
            id_token: or_empty(id_token.transpose().map_err(Fault::internal)?),
        })
    }

    /// Gives the clusters that a token with this scope must do without, and fails if it may have nothing.
    pub(super) async fn ask_directory(
        &self,
        grant: &Grant,
        scope: &Scope,
    ) -> Result<Vec<ClusterId>, Fault> {
        let standing = self.policy.standing_of_grant(grant).await?;
        let closed = self.policy.closed_clusters(&standing, scope).await?;
        if !closed.is_empty() && !scope.clone().without_clusters(&closed).is_useful() {
            let message = "This user is no longer in the group of any cluster that was asked for.";
            let has_others = grant.scope.clone().without_clusters(&closed).is_useful();
            return Err(Fault::new(
                if has_others { Reason::ScopeMissing } else { Reason::GrantInvalid },
                message,
            ));
        }
        Ok(closed)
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

    async fn get_credential(
        &self,
        request: pb::GetCredentialRequest,
    ) -> Result<pb::GetCredentialResponse, Fault> {
        self.sequence.run(&Purchase::new(self, request)?).await
    }

    async fn get_ssh_certificate(
        &self,
        request: pb::GetSshCertificateRequest,
    ) -> Result<pb::GetSshCertificateResponse, Fault> {
        let pb::GetSshCertificateRequest { client, access_token, public_key, lifetime_seconds } =
            request;
        let (kind, cluster) = (Interface::Ssh.to_string(), String::new());
        let request = pb::GetCredentialRequest {
            client,
            access_token,
            kind,
            cluster,
            public_key,
            lifetime_seconds,
        };
        Ok(pb::GetSshCertificateResponse {
            certificate: self.get_credential(request).await?.credential,
        })
    }
}
