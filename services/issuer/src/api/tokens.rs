//! OAuth 2: tokens for a code or a refresh token, and credentials for an access token.

use std::sync::Arc;

use gatepass_model::{
    ClusterId, Interface, Lifetime, Permission, Scope,
    grant::{ACCESS_TOKEN_LIFE, Grant, GrantError, Holder},
    text,
};
use gatepass_pkix::CheckedCsr;
use gatepass_proto::{
    Fault, Reason,
    convert::required,
    issuer::{
        redeem_request::Proof,
        token_service_server::TokenService,
        {self as pb},
    },
    transactions::{self, InspectRequest, Refresh, redeem_request::Proof as StoredProof},
};
use gatepass_secrets::token::untagged;

use super::{Keys, credential::Purchase, getcert::Getcert};
use crate::{
    policy::{GoodStanding, Policy, not_offered},
    seals::{CheckedGrant, Presented, Seals},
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
        let proof: Proof = required("proof", request.proof)?;
        let (presented, stored_as) = match &proof {
            Proof::Code(code) => (Presented::Code(code), StoredProof::Code(code.clone())),
            Proof::Refresh(refresh) => {
                let refresh_token = untagged(&refresh.refresh_token).to_owned();
                (
                    Presented::RefreshToken(&refresh.refresh_token),
                    StoredProof::Refresh(Refresh { refresh_token, ..refresh.clone() }),
                )
            }
        };
        // A code works once, so the directory is asked before it is spent. A refresh can be repeated,
        // so there it is asked afterwards, and the new tokens are withheld if it refuses.
        let early = match (&proof, &self.policy.directory) {
            (Proof::Code(code), Some(_)) => {
                let inspect = InspectRequest { code: code.code.clone(), ..Default::default() };
                let inspected = self.sequence.grants().inspect(inspect).await?.into_inner();
                let grant: Grant = required("grant", inspected.grant).map_err(Fault::internal)?;
                grant.check_held_by(&holder.client)?;
                Some((self.ask_directory(&grant, &grant.scope).await?, grant))
            }
            _ => None,
        };
        let request = transactions::RedeemRequest {
            holder: Some(holder.clone().into()),
            proof: Some(stored_as),
        };
        let transactions::RedeemResponse { tokens, grant, nonce, seal } =
            self.sequence.grants().redeem(request).await?.into_inner();
        let grant = self.seals.check_grant(grant, &seal, presented).await?;
        self.end_for(&grant, &holder)?;
        let tokens: transactions::Tokens = required("tokens", tokens).map_err(Fault::internal)?;
        let scope = token_scope(tokens.scope, &grant)?;
        let (standing, closed) = match early {
            Some((answer, asked))
                if (&asked.username, &asked.entry_id, &asked.sign_in)
                    == (&grant.username, &grant.entry_id, &grant.sign_in) =>
            {
                answer
            }
            _ => self.ask_directory(&grant, &scope).await?,
        };
        let scope = scope.without_clusters(&closed);
        let nonce = match (&grant.seal, presented) {
            (Some(seal), Presented::Code(_)) => seal.record.code.nonce.as_deref(),
            (Some(_), _) => None,
            (None, _) => text::non_empty(&*nonce),
        };
        let id_token = if scope.has(Permission::OpenId) {
            id_tokens.sign(&grant, &standing, &scope, nonce).await.map_err(Fault::internal)?
        } else {
            String::new()
        };
        Ok(pb::RedeemResponse {
            tokens: Some(transactions::Tokens {
                scope: Some(scope.into()),
                access_token: grant
                    .tag(tokens.access_token, Some(self.seals.clock.now() + ACCESS_TOKEN_LIFE)),
                refresh_token: grant.tag(tokens.refresh_token, None),
                ..tokens
            }),
            id_token,
        })
    }

    /// An access token's grant, and the token's own scope.
    pub(super) async fn inspect(&self, access_token: &str) -> Result<(CheckedGrant, Scope), Fault> {
        let request = InspectRequest {
            access_token: untagged(access_token).to_owned(),
            ..Default::default()
        };
        let (grant, scope, _) = self.look_up(request, Presented::AccessToken(access_token)).await?;
        Ok((grant, scope))
    }

    /// Gives a token's grant, its own scope and, for an access token, its end.
    pub(super) async fn look_up(
        &self,
        request: InspectRequest,
        presented: Presented<'_>,
    ) -> Result<(CheckedGrant, Scope, i64), Fault> {
        let found = self.sequence.grants().inspect(request).await?.into_inner();
        let grant = self.seals.check_grant(found.grant, &found.seal, presented).await?;
        token_scope(found.scope, &grant).map(|scope| (grant, scope, found.expires_at))
    }

    /// When a renewable grant ends. It fails for another gateway's grant, and for one that is over.
    pub(super) fn end_for(
        &self,
        grant: &CheckedGrant,
        holder: &Holder,
    ) -> Result<Option<i64>, GrantError> {
        grant.check_held_by(&holder.client)?;
        grant.end(holder.renewal_days, self.seals.clock.now())
    }

    /// Also gives the clusters that a token with this scope must do without. It fails if it may have nothing.
    pub(super) async fn ask_directory(
        &self,
        grant: &Grant,
        scope: &Scope,
    ) -> Result<(GoodStanding, Vec<ClusterId>), Fault> {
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
        Ok((standing, closed))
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

fn token_scope(stored: Option<transactions::Scope>, grant: &CheckedGrant) -> Result<Scope, Fault> {
    let scope: Scope = required("scope", stored).map_err(Fault::internal)?;
    Ok(scope.within(&grant.scope))
}
