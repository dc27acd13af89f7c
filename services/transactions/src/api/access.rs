//! For the edge: what the holder of a token or of a session may see or end.

use gatepass_model::{
    CredentialFilter, CredentialKind, client::AuthenticatedClient, grant::GrantError,
    oauth2::TokenSecret, paging::Page,
};
use gatepass_proto::{
    Fault, Reason,
    convert::required,
    transactions::{self as pb, access_service_server::AccessService},
};

use super::{Issuing, Reply};
use crate::{
    Context,
    store::{
        AccessTokens, Grants, Ledger, Lookup, Nonces, Person, Search, SshCertificates,
        Transactions, UserNames, Which,
    },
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
        let (tokens, now) =
            (AccessTokens(self.context.database.by_key()), self.context.clock.now());
        let [token, bearer] = [&request.token, &request.bearer].map(|it| TokenSecret::parse(it));
        let id = tokens.grant_id(&token).await?;
        let named = id.as_ref().map_or(Which::RefreshToken(&token), Which::Id);
        let why = "the gateway gave it up";
        if request.client.is_none() && !bearer.is_empty() {
            let own = tokens.grant_id(&bearer).await?.ok_or(GrantError::Unknown)?;
            let db = self.context.database.write().await?;
            Grants(&db).end(&[named, Which::Id(&own)], None, why, now).await?;
            db.commit().await?;
            return Ok(pb::RevokeResponse {});
        }
        let client: AuthenticatedClient = required("client", request.client)?;
        let spent = self.nonces.spend_assertion(&client).await?;
        Grants(&spent.db)
            .end(&[named, Which::Gateway(&client.consumer_key)], None, why, now)
            .await?;
        spent.commit(Ok(pb::RevokeResponse {})).await
    }

    pub async fn view_account(
        &self,
        request: pb::ViewAccountRequest,
    ) -> Reply<pb::ViewAccountResponse> {
        let (owner, db) = (self.owner(&request.session).await?, self.context.database.reader());
        let filter: CredentialFilter = request.filter.unwrap_or_default().try_into()?;
        let grants = Grants(db)
            .list(&[Which::Owner(&owner), Which::CanGet(&filter)], self.context.clock.now())
            .await?;
        let issued = Search {
            kinds: filter
                .kind
                .map_or_else(CredentialKind::entry_kinds, |kind| vec![kind.entry_kind()]),
            cluster: filter.cluster,
            ..Search::default()
        };
        let (theirs, page) =
            (UserNames(db).tenures(&owner).await?, Page::new(0, &request.page_token)?);
        let page = Ledger(db).search_within(theirs, issued, &page).await?;
        Ok(pb::ViewAccountResponse {
            username: owner.name.into(),
            grants: grants.into_iter().map(Into::into).collect(),
            certificates: page.entries,
            next_page_token: page.next_page_token,
        })
    }

    pub async fn end_own_grant(
        &self,
        request: pb::EndOwnGrantRequest,
    ) -> Reply<pb::EndOwnGrantResponse> {
        let owner = self.owner(&request.session).await?;
        if let Ok(id) = request.grant_id.parse() {
            let db = self.context.database.write().await?;
            Grants(&db)
                .end(
                    &[Which::Id(&id), Which::Owner(&owner)],
                    None,
                    "the user ended it",
                    self.context.clock.now(),
                )
                .await?;
            db.commit().await?;
        }
        Ok(pb::EndOwnGrantResponse {})
    }

    pub async fn leave_account(
        &self,
        request: pb::LeaveAccountRequest,
    ) -> Reply<pb::LeaveAccountResponse> {
        Transactions(self.context.database.writer()).delete_session(&request.session).await?;
        Ok(pb::LeaveAccountResponse {})
    }

    pub async fn list_revoked_serials(
        &self,
        _: pb::ListRevokedSerialsRequest,
    ) -> Reply<pb::ListRevokedSerialsResponse> {
        let serials = SshCertificates(self.context.database.reader())
            .revoked(self.context.clock.now())
            .await?;
        Ok(pb::ListRevokedSerialsResponse { serials })
    }

    /// The session of a user's own page is the verifier of a transaction with no gateway.
    async fn owner(&self, session: &str) -> Reply<Person> {
        let (db, now) = (self.context.database.by_key(), self.context.clock.now());
        let stored = Transactions(db).find(Lookup::Verifier(session)).await?;
        let name = stored.and_then(|stored| stored.transaction.account_owner(now).cloned());
        let name = name.ok_or_else(|| Fault::new(Reason::SessionEnded, "Please sign in again."))?;
        Ok(UserNames(db).person(name).await?)
    }
}
