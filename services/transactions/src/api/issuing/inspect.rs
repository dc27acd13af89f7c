//! Looking at a code or a token without spending it.

use gatepass_model::{grant::GrantError, text::non_empty};
use gatepass_proto::transactions as pb;

use super::{Issuing, Shown, Subject};
use crate::{api::Reply, store::Grants};

impl Issuing {
    pub async fn inspect(&self, request: pb::InspectRequest) -> Reply<pb::InspectResponse> {
        if let Some(client) = request.client.clone() {
            self.nonces.spend_assertion(&client.try_into()?).await?.commit(Ok(())).await?;
        }
        let (db, time) = (self.context.database.by_key(), self.context.clock.read());
        let subject = if let Some(code) = non_empty(&request.code) {
            Subject::Grant(Grants(db).by_code(code).await?.ok_or(GrantError::Unknown)?)
        } else {
            let pb::InspectRequest { access_token, refresh_token, grant_id, .. } = &request;
            Shown { access_token, refresh_token, grant_id }.find(db, time).await?
        };
        let (scope, stored, expires_at) = match subject {
            Subject::AccessToken(token) => (token.scope, token.grant, token.expires_at),
            Subject::Grant(stored) => (stored.grant.scope.clone(), stored, 0),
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
