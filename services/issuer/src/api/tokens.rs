//! OAuth 2: tokens for a code or a refresh token, and X.509 certificates for an access token.

use std::sync::Arc;

use gatepass_model::{
    Lifetime, Scope,
    client::Holder,
    grant::{ACCESS_TOKEN_LIFE, GrantError},
    oauth2::{AccessToken, RefreshToken, TokenSecret},
    text,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault,
    convert::{or_empty, required},
    issuer::{self as pb, redeem_request::Proof, token_service_server::TokenService},
    transactions::{self, Code, InspectRequest, Refresh, redeem_request::Proof as StoredProof},
};

use super::{Keys, getcert::Getcert};
use crate::{
    keys::Key,
    policy::{ApprovedClient, NewTokens, Order, Policy, TokenRequest, not_offered},
    seals::{CheckedGrant, Presented, Seals, StoredGrant},
    sequence::Sequence,
    signers::x509::X509,
};

pub(crate) struct Tokens {
    pub sequence: Arc<Sequence>,
    pub policy: Arc<Policy>,
    pub x509: Arc<X509>,
    pub keys: Arc<Keys>,
    pub seals: Arc<Seals>,
}

gatepass_rpc::serve!(TokenService for Tokens {
    redeem: RedeemRequest -> RedeemResponse,
    get_user_info: GetUserInfoRequest -> GetUserInfoResponse,
    introspect: IntrospectRequest -> IntrospectResponse,
    get_certificate: GetCertificateRequest -> GetCertificateResponse,
    get_credential: GetCredentialRequest -> GetCredentialResponse,
    exchange: ExchangeRequest -> ExchangeResponse,
    sign_for_resource: SignForResourceRequest -> SignForResourceResponse,
    get_ssh_certificate: GetSshCertificateRequest -> GetSshCertificateResponse,
});

impl Tokens {
    pub(super) async fn redeem(
        &self,
        request: pb::RedeemRequest,
    ) -> Result<pb::RedeemResponse, Fault> {
        let id_tokens = self.keys.id_tokens.as_ref().ok_or_else(|| not_offered("OAuth 2"))?;
        let (holder, client) = self.policy.holder(required("client", request.client)?).await?;
        if let Some(directory) = &self.policy.directory {
            // Each withheld access token would push out one that the gateway has.
            directory.check_outage().await?;
        }
        let id_token_key =
            id_tokens.keys.in_use().await.map_err(|why| Fault::unavailable(format!("{why:#}")));
        let proof: Proof = required("proof", request.proof)?;
        let token;
        let (presented, stored_as, order) = match &proof {
            Proof::Code(code) => {
                let order = self.authorize_unspent(code, &client, &id_token_key).await?;
                (Presented::Code(code), StoredProof::Code(code.clone()), order)
            }
            Proof::Refresh(Refresh { refresh_token, scope }) => {
                token = RefreshToken::parse(refresh_token);
                let refresh =
                    Refresh { refresh_token: token.secret.to_string(), scope: scope.clone() };
                (Presented::RefreshToken(&token), StoredProof::Refresh(refresh), None)
            }
        };
        let redeemed = self.spend(holder, stored_as, presented).await?;
        let mut tokens: transactions::Tokens =
            required("tokens", redeemed.tokens).map_err(Fault::internal)?;
        let order = if let Some(order) = order {
            order
        } else {
            let stored = StoredGrant::new(redeemed.grant, tokens.scope, redeemed.seal)?;
            let grant =
                self.seals.check_grant(stored.with_nonce(redeemed.nonce), presented).await?;
            self.policy.authorize(&client, grant.into(), TokenRequest).await?
        };

        let (grant, expires_at) =
            (order.grant()?, Some(self.seals.clock.now() + ACCESS_TOKEN_LIFE));
        let secret = TokenSecret::parse(&tokens.access_token);
        tokens.access_token =
            AccessToken { tag: grant.tag(&secret, expires_at), secret, expires_at }.for_grpc();
        if let Some(secret) = text::non_empty(&*tokens.refresh_token).map(TokenSecret::parse) {
            tokens.refresh_token =
                RefreshToken { tag: grant.tag(&secret, None), secret }.for_grpc();
        }
        tokens.scope = Some(order.scope.clone().into());
        let id_token = id_tokens.sign(&order, id_token_key).await?;
        let (clusters_key, clusters_signature) = self.keys.sign_clusters(grant, presented, "")?;
        let authorization_details =
            or_empty((!order.details.is_empty()).then(|| serde_json::json!(order.details)));
        Ok(pb::RedeemResponse {
            tokens: Some(tokens),
            id_token,
            clusters_key,
            clusters_signature,
            authorization_details,
            run_as: or_empty(order.run_as()),
        })
    }

    /// The store cannot tell an old refresh token, which ends its grant, from a damaged one. The tag can.
    pub(super) async fn spend(
        &self,
        mut holder: Holder,
        proof: StoredProof,
        presented: Presented<'_>,
    ) -> Result<transactions::RedeemResponse, Fault> {
        let redeem = async |holder: &Holder, check_first| {
            let (holder, proof) = (Some(holder.clone().into()), Some(proof.clone()));
            let request = transactions::RedeemRequest { holder, check_first, proof };
            self.sequence.grants().redeem(request).await.map(tonic::Response::into_inner)
        };
        let first = redeem(&holder, true).await?;
        if first.tokens.is_some() {
            return Ok(first);
        }
        let stored = StoredGrant::new(first.grant, Some(Scope::default().into()), first.seal)?;
        self.seals.try_grant(stored, presented).ok_or(GrantError::Unknown)?;
        // The first call has spent it.
        holder.client.assertion = None;
        Ok(redeem(&holder, false).await?)
    }

    /// A code works once, so whatever may be away is asked before it is spent. Returns `None` if
    /// nothing can be, or if the code will not do, which the store explains best.
    async fn authorize_unspent(
        &self,
        code: &Code,
        client: &ApprovedClient,
        id_token_key: &Result<Key, Fault>,
    ) -> Result<Option<Order<NewTokens>>, Fault> {
        if self.policy.directory.is_none() && id_token_key.is_ok() {
            return Ok(None);
        }
        let request = InspectRequest { code: code.code.clone(), ..Default::default() };
        let found = self.sequence.grants().inspect(request).await?.into_inner();
        let stored =
            StoredGrant::new(found.grant, found.scope, found.seal)?.with_nonce(found.nonce);
        let Some(grant) = self.seals.try_grant(stored, Presented::Code(code)) else {
            return Ok(None);
        };
        let order = self.policy.authorize(client, grant.into(), TokenRequest).await?;
        match id_token_key {
            Err(fault) if order.claims.is_some() => Err(fault.clone()),
            _ => Ok(Some(order)),
        }
    }

    /// Gives a token's grant and, for an access token, its end. It spends only the caller's assertion.
    pub(super) async fn inspect(
        &self,
        presented: Presented<'_>,
        client: Option<transactions::Client>,
    ) -> Result<(CheckedGrant, i64), Fault> {
        let (stored, token_end) = self.find(presented, client).await?;
        Ok((self.seals.check_grant(stored, presented).await?, token_end))
    }

    /// The same, as only the store's word.
    pub(super) async fn find(
        &self,
        presented: Presented<'_>,
        client: Option<transactions::Client>,
    ) -> Result<(StoredGrant, i64), Fault> {
        let request = InspectRequest { client, ..presented.for_store() };
        let found = self.sequence.grants().inspect(request).await?.into_inner();
        Ok((StoredGrant::new(found.grant, found.scope, found.seal)?, found.expires_at))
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
            token: AccessToken::parse(&request.access_token),
            lifetime: Lifetime::from_seconds(request.lifetime_seconds),
        };
        Ok(pb::GetCertificateResponse { chain_pem: self.sequence.run(&getcert).await? })
    }
}
