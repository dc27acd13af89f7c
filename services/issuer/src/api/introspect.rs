//! What the holder of a token may learn of it, without spending it.

use gatepass_model::{
    Permission,
    client::AuthenticatedClient,
    grant::GrantError,
    oauth2::{AccessToken, RefreshToken, TokenSecret},
};
use gatepass_proto::{Fault, Reason, convert::or_empty, issuer as pb, transactions};

use super::Tokens;
use crate::{
    policy::{ResourceRequest, TokenRequest},
    seals::Presented,
};

impl Tokens {
    pub(super) async fn get_user_info(
        &self,
        request: pb::GetUserInfoRequest,
    ) -> Result<pb::GetUserInfoResponse, Fault> {
        let token = AccessToken::parse(&request.access_token);
        let (grant, _) = self.inspect(Presented::AccessToken(&token), None).await?;
        let scope = grant.token_scope().clone();
        if !scope.has(&Permission::OPENID) {
            return Err(GrantError::Lacks(Permission::OPENID).into());
        }
        grant.end(u32::MAX, self.seals.clock.now())?;
        let standing = self.policy.standing_of_grant(grant).await?;
        let grant = standing.proof();
        Ok(pb::GetUserInfoResponse {
            username: standing.account().name().to_string(),
            subject: grant.subject().to_owned(),
            consumer_key: grant.client.to_ref().consumer_key.to_string(),
            profile: Some(grant.profile.clone().within(&scope).into()),
        })
    }

    /// RFC 7662 §2.2: the answer does not say why a token is inactive. A fault of the site is an error.
    pub(super) async fn introspect(
        &self,
        request: pb::IntrospectRequest,
    ) -> Result<pb::IntrospectResponse, Fault> {
        match self.describe(request).await {
            Err(Fault {
                reason:
                    Reason::GrantInvalid
                    | Reason::ScopeMissing
                    | Reason::NotOffered
                    | Reason::GatewayUnknown
                    | Reason::GatewayNotApproved,
                ..
            }) => Ok(pb::IntrospectResponse::default()),
            answer => answer,
        }
    }

    async fn describe(
        &self,
        pb::IntrospectRequest { client, token, resource }: pb::IntrospectRequest,
    ) -> Result<pb::IntrospectResponse, Fault> {
        if token.contains('.') || !resource.is_empty() {
            return self.describe_jwt(client, &token, &resource).await;
        }
        let caller = client.clone().map(AuthenticatedClient::try_from).transpose()?;
        // Only a client may ask about a refresh token.
        let is_refresh_token = caller.is_some() && TokenSecret::parse(&token).is_of_refresh_token();
        let (grant, token_end) = if is_refresh_token {
            self.inspect(Presented::RefreshToken(&RefreshToken::parse(&token)), client).await?
        } else {
            self.inspect(Presented::AccessToken(&AccessToken::parse(&token)), client).await?
        };
        let id = caller.map_or_else(|| grant.client.to_ref().consumer_key, |it| it.consumer_key);
        let subject = grant.subject().to_owned();
        let order = self
            .policy
            .authorize(&self.policy.client(&id).await?, grant.into(), TokenRequest)
            .await?;
        Ok(pb::IntrospectResponse {
            active: true,
            is_refresh_token,
            username: order.approver().to_string(),
            run_as: or_empty(order.run_as()),
            subject,
            consumer_key: id.into(),
            scope: Some(order.scope.clone().into()),
            expires_at: if is_refresh_token {
                order.grant_end
            } else {
                order.grant_end.min(token_end)
            },
            claims: String::new(),
        })
    }

    /// It is active only while its grant could get the same token again.
    async fn describe_jwt(
        &self,
        client: Option<transactions::Client>,
        token: &str,
        only: &str,
    ) -> Result<pb::IntrospectResponse, Fault> {
        for id in
            self.policy.features.resources.keys().filter(|id| only.is_empty() || ***id == *only)
        {
            let Some(token) = self.verify(id, token)? else { continue };
            let caller = client.as_ref().map(|it| it.consumer_key.parse()).transpose()?;
            let (grant, _) = self.inspect(Presented::ResourceToken(&token), client).await?;
            let client = self.policy.client(caller.as_ref().unwrap_or(token.client())).await?;
            let scope = token.claims()["scope"].as_str().unwrap_or_default().to_owned();
            let request = ResourceRequest { id: id.clone(), scope, lifetime: None, proof: None };
            self.policy.authorize(&client, grant.into(), &request).await?;
            let claims = token.claims().to_string();
            return Ok(pb::IntrospectResponse { active: true, claims, ..Default::default() });
        }
        Ok(pb::IntrospectResponse::default())
    }
}
