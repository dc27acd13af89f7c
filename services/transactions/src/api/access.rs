//! For the edge: what the holder of a token or of a session may see or end.

use gatepass_model::{client::AuthenticatedClient, grant::GrantError, oauth2::TokenSecret};
use gatepass_proto::{
    convert::required,
    transactions::{self as pb, access_service_server::AccessService},
};

use super::{Issuing, Reply};
use crate::{
    Context,
    store::{AccessTokens, Ending, Nonces, Which},
};

pub struct Access {
    pub(crate) context: Context,
    pub(crate) nonces: Nonces,
    pub(crate) issuing: Issuing,
}

gatepass_rpc::serve!(AccessService for Access {
    identify: IdentifyRequest -> IdentifyResponse,
    revoke: RevokeRequest -> RevokeResponse,
    view_account: ViewAccountRequest -> ViewAccountResponse,
    end_own_grant: EndOwnGrantRequest -> EndOwnGrantResponse,
    leave_account: LeaveAccountRequest -> LeaveAccountResponse,
    list_revoked_serials: ListRevokedSerialsRequest -> ListRevokedSerialsResponse,
});

impl Access {
    pub async fn revoke(&self, request: pb::RevokeRequest) -> Reply<pb::RevokeResponse> {
        let (tokens, key) = (AccessTokens(self.context.database.by_key()), &self.context.name_key);
        let [token, bearer] = [&request.token, &request.bearer].map(|it| TokenSecret::parse(it));
        let id = tokens.grant_id(&token, key).await?;
        let named = id.as_ref().map_or(Which::RefreshToken(&token), Which::Id);
        let (own, client): (_, AuthenticatedClient);
        let theirs = if request.client.is_none() && !bearer.is_empty() {
            own = tokens.grant_id(&bearer, key).await?.ok_or(GrantError::Unknown)?;
            Which::Id(&own)
        } else {
            client = required("client", request.client)?;
            self.nonces.spend_assertion(&client).await?.commit(Ok(())).await?;
            Which::Gateway(&client.consumer_key)
        };
        self.context
            .ender()
            .end(Ending::new(&[named, theirs], None, "the gateway gave it up"))
            .await?;
        Ok(pb::RevokeResponse {})
    }

    pub async fn list_revoked_serials(
        &self,
        request: pb::ListRevokedSerialsRequest,
    ) -> Reply<pb::ListRevokedSerialsResponse> {
        let list = self.context.list.snapshot().await?;
        let serials = if request.omit_serials { Vec::new() } else { list.serials.clone() };
        Ok(pb::ListRevokedSerialsResponse { serials, digest: list.digest.clone() })
    }
}
