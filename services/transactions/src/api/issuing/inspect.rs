//! Looking at a code or a token without spending it.

use gatepass_model::{grant::GrantError, oauth2::TokenSecret, text::non_empty};
use gatepass_proto::transactions as pb;

use super::Issuing;
use crate::{
    api::Reply,
    store::{AccessTokens, Grants, StoredGrant},
};

impl Issuing {
    pub async fn inspect(&self, request: pb::InspectRequest) -> Reply<pb::InspectResponse> {
        if let Some(client) = request.client {
            self.nonces.spend_assertion(&client.try_into()?).await?.commit(Ok(())).await?;
        }
        let (db, time) = (self.context.database.by_key(), self.context.clock.read());
        let now = time.now;
        let whole = |stored: StoredGrant| (stored.grant.scope.clone(), stored, 0);
        let (scope, stored, expires_at) = if let Some(code) = non_empty(&request.code) {
            whole(Grants(db).by_code(code).await?.ok_or(GrantError::Unknown)?)
        } else if let Some(token) = non_empty(&*request.refresh_token).map(TokenSecret::parse) {
            let stored = Grants(db).by_refresh_token(&token).await?.ok_or(GrantError::Unknown)?;
            stored.check_live(now)?;
            let would_renew =
                stored.refresh_tokens.clone().and_then(|mut it| it.renew(&token, 0, time));
            would_renew.map(|_| whole(stored)).ok_or(GrantError::Unknown)?
        } else {
            let token =
                AccessTokens(db).live(&TokenSecret::parse(&request.access_token), now).await?;
            (token.scope, token.grant, token.expires_at)
        };
        Ok(pb::InspectResponse {
            nonce: stored
                .record
                .code
                .nonce
                .filter(|_| !request.code.is_empty())
                .unwrap_or_default(),
            grant: Some(stored.record.grant.into()),
            scope: Some(scope.into()),
            seal: stored.seal,
            expires_at,
        })
    }
}
