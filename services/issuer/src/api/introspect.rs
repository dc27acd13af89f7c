//! What the holder of a token may learn of it, without spending it.

use gatepass_model::{
    Permission,
    grant::{Client, GrantError},
};
use gatepass_proto::{Fault, Reason, issuer as pb, transactions::InspectRequest};
use gatepass_secrets::token::{self, untagged};

use super::Tokens;
use crate::seals::Presented;

impl Tokens {
    pub(super) async fn get_user_info(
        &self,
        request: pb::GetUserInfoRequest,
    ) -> Result<pb::GetUserInfoResponse, Fault> {
        let (grant, scope) = self.inspect(&request.access_token).await?;
        if !scope.has(Permission::OpenId) {
            return Err(GrantError::Lacks(Permission::OpenId).into());
        }
        grant.end(u32::MAX, self.seals.clock.now())?;
        Ok(pb::GetUserInfoResponse {
            username: self.policy.standing_of_grant(&grant).await?.account().to_string(),
            subject: grant.subject().to_owned(),
            consumer_key: grant.gateway.consumer_key.to_string(),
            profile: Some(grant.profile.clone().within(&scope).into()),
        })
    }

    /// RFC 7662 §2.2: the answer does not say why a token is inactive. A fault of the site is an error.
    pub(super) async fn introspect(
        &self,
        request: pb::IntrospectRequest,
    ) -> Result<pb::IntrospectResponse, Fault> {
        let client = request.client.map(Client::try_from).transpose()?;
        match self.describe(client, &request.token).await {
            Err(Fault {
                reason:
                    Reason::GrantInvalid
                    | Reason::ScopeMissing
                    | Reason::GatewayUnknown
                    | Reason::GatewayNotApproved,
                ..
            }) => Ok(pb::IntrospectResponse::default()),
            answer => answer,
        }
    }

    async fn describe(
        &self,
        client: Option<Client>,
        given: &str,
    ) -> Result<pb::IntrospectResponse, Fault> {
        // Only a client may ask about a refresh token, which is longer than an access token.
        let is_refresh_token = client.is_some() && !token::is_secret(untagged(given));
        let mut request =
            InspectRequest { client: client.clone().map(Into::into), ..Default::default() };
        let (field, presented) = if is_refresh_token {
            (&mut request.refresh_token, Presented::RefreshToken(given))
        } else {
            (&mut request.access_token, Presented::AccessToken(given))
        };
        untagged(given).clone_into(field);
        let (grant, scope, token_end) = self.look_up(request, presented).await?;
        client.map(|client| grant.check_held_by(&client)).transpose()?;

        let gateway = self.policy.gateway(&grant.gateway.consumer_key).await?;
        let grant_end =
            grant.end(self.policy.features.renewal_days(&gateway), self.seals.clock.now())?;
        let (standing, closed) = self.ask_directory(&grant, &scope).await?;
        let grant_end = grant_end.unwrap_or(grant.expires_at);
        Ok(pb::IntrospectResponse {
            active: true,
            is_refresh_token,
            username: standing.account().to_string(),
            subject: grant.subject().to_owned(),
            consumer_key: grant.gateway.consumer_key.to_string(),
            scope: Some(scope.without_clusters(&closed).into()),
            expires_at: if is_refresh_token { grant_end } else { grant_end.min(token_end) },
        })
    }
}
