//! For the edge: what the holder of a token or of a session may see or end.

use gatepass_model::{
    CredentialFilter, CredentialKind, client::AuthenticatedClient, grant::GrantError,
    ledger::EntryKind, oauth2::TokenSecret, paging::Page, text,
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, or_empty, required},
    transactions::{self as pb, access_service_server::AccessService},
};

use super::{Issuing, Reply};
use crate::{
    Context,
    revocation::jobs::Stopping,
    store::{
        AccessTokens, Ending, Grants, Ledger, Lookup, Nonces, Person, Search, SshCertificates,
        Suspensions, Transactions, UserNames, Which,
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

    pub async fn view_account(
        &self,
        request: pb::ViewAccountRequest,
    ) -> Reply<pb::ViewAccountResponse> {
        let (owner, db) = (self.owner(&request.session).await?, self.context.database.reader());
        let filter: CredentialFilter = request.filter.unwrap_or_default().try_into()?;
        let (id, now) = (optional(&request.grant_id)?, self.context.clock.now());
        let which: Vec<_> = [Which::Owner(&owner), Which::CanGet(&filter)]
            .into_iter()
            .chain(id.iter().map(Which::Id))
            .collect();
        let (grants, next_grants_page_token) =
            Grants(db).list(&which, &request.grants_page_token, now).await?;
        let issued = Search {
            grant: id.clone(),
            kinds: filter
                .kind
                .map_or_else(CredentialKind::entry_kinds, |kind| vec![kind.entry_kind()]),
            cluster: filter.cluster,
            ..Search::default()
        };
        let (theirs, page) =
            (UserNames(db).tenures(&owner).await?, Page::new(0, &request.page_token)?);
        let page = Ledger(db).search_within(theirs.clone(), issued, &page).await?;
        let granted = Search { grant: id, kinds: vec![EntryKind::Granted], ..Search::default() };
        let mut approvals =
            Ledger(db).search_within(theirs, granted, &Page::new(0, "")?).await?.entries;
        let standing = Grants(db)
            .standing_among(approvals.iter().map(|it| it.grant_id.clone()).collect(), now)
            .await?;
        approvals.retain(|entry| !standing.contains(&entry.grant_id));
        let serials = page.entries.iter().filter_map(pb::LedgerEntry::ssh_serial).collect();
        Ok(pb::ViewAccountResponse {
            username: owner.name.to_string(),
            uses: Ledger(db).uses(&grants).await?,
            grants: grants.into_iter().map(|stored| stored.record.grant.into()).collect(),
            next_grants_page_token,
            revoked_serials: SshCertificates(db).revoked_among(serials).await?,
            certificates: page.entries,
            next_page_token: page.next_page_token,
            approvals,
        })
    }

    pub async fn end_own_grant(
        &self,
        request: pb::EndOwnGrantRequest,
    ) -> Reply<pb::EndOwnGrantResponse> {
        let owner = self.owner(&request.session).await?;
        if let Ok(id) = request.grant_id.parse() {
            let which = &[Which::Id(&id), Which::Owner(&owner)];
            let reason = text::line("reason", "The reason", &request.reason, 500)?;
            let note = &or_empty(text::non_empty(reason).map(|reason| format!(" ({reason})")));
            self.context
                .ender()
                .end(Ending { note, ..Ending::new(which, None, "the user ended it") })
                .await?;
            if request.stop_jobs {
                let owner = Some(UserNames(self.context.database.reader()).tenures(&owner).await?);
                Stopping { grant: Some(id), owner, ..Stopping::default() }
                    .stop(&self.context)
                    .await?;
            }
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
        request: pb::ListRevokedSerialsRequest,
    ) -> Reply<pb::ListRevokedSerialsResponse> {
        let list = self.context.list.snapshot().await?;
        let serials = if request.omit_serials { Vec::new() } else { list.serials.clone() };
        Ok(pb::ListRevokedSerialsResponse { serials, digest: list.digest.clone() })
    }

    /// The session of a user's own page is the verifier of a transaction with no gateway.
    async fn owner(&self, session: &str) -> Reply<Person> {
        let (db, now) = (self.context.database.by_key(), self.context.clock.now());
        let stored = Transactions(db).find(Lookup::Verifier(session)).await?;
        let name = stored.and_then(|stored| stored.transaction.account_owner(now).cloned());
        let ended = || Fault::new(Reason::SessionEnded, "Please sign in again.");
        let owner = UserNames(db).person(name.ok_or_else(ended)?).await?;
        if Suspensions(db).holds(&owner).await? { Err(ended().into()) } else { Ok(owner) }
    }
}
