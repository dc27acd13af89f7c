//! What a signed-in user may see and end: their own grants, and those that act as their projects.

use std::cmp::Reverse;

use gatepass_model::{
    CredentialFilter, CredentialKind, GrantId, ledger::EntryKind, paging::Page, text,
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, or_empty},
    transactions as pb,
};

use super::{Access, Reply};
use crate::{
    revocation::jobs::Stopping,
    store::{
        Ending, Grants, Ledger, Lookup, Person, Search, SshCertificates, Suspensions, Tenure,
        Transactions, UserNames, Which,
    },
};

struct Session {
    owner: Person,
    /// As the directory had them at the sign-in.
    projects: Vec<String>,
}

impl Access {
    pub async fn view_account(
        &self,
        request: pb::ViewAccountRequest,
    ) -> Reply<pb::ViewAccountResponse> {
        let (session, db) = (self.session(&request.session).await?, self.context.database.reader());
        let filter: CredentialFilter = request.filter.unwrap_or_default().try_into()?;
        let (id, now) = (optional(&request.grant_id)?, self.context.clock.now());
        let wanted = |whose| -> Vec<_> {
            [whose, Which::CanGet(&filter)].into_iter().chain(id.iter().map(Which::Id)).collect()
        };
        let (own, shared) =
            (wanted(Which::Owner(&session.owner)), wanted(Which::RunAs(&session.projects)));
        let (grants, next_grants_page_token) =
            Grants(db).list(&own, &request.grants_page_token, now).await?;
        let (project_grants, next_project_grants_page_token) = if session.projects.is_empty() {
            Default::default()
        } else {
            Grants(db).list(&shared, &request.project_grants_page_token, now).await?
        };
        // Members see when a grant was last used, but not where anyone else was.
        let when = |(id, pb::GrantUse { last_used_at, .. })| {
            (id, pb::GrantUse { last_used_at, ..Default::default() })
        };
        let uses = Ledger(db).uses(&project_grants).await?.into_iter().map(when);
        let uses = uses.chain(Ledger(db).uses(&grants).await?).collect();

        let issued = Search {
            grant: id.clone(),
            kinds: filter
                .kind
                .map_or_else(CredentialKind::entry_kinds, |kind| vec![kind.entry_kind()]),
            cluster: filter.cluster.clone(),
            ..Search::default()
        };
        let (theirs, page) =
            (UserNames(db).tenures(&session.owner).await?, Page::new(0, &request.page_token)?);
        let page = Ledger(db).search_within(theirs.clone(), issued, &page).await?;
        let serials = page.entries.iter().filter_map(pb::LedgerEntry::ssh_serial).collect();
        Ok(pb::ViewAccountResponse {
            username: session.owner.name.to_string(),
            uses,
            grants: grants.into_iter().map(|stored| stored.record.grant.into()).collect(),
            next_grants_page_token,
            project_grants: project_grants.into_iter().map(|it| it.record.grant.into()).collect(),
            next_project_grants_page_token,
            revoked_serials: SshCertificates(db).revoked_among(serials).await?,
            certificates: page.entries,
            next_page_token: page.next_page_token,
            approvals: self.ended_approvals(&session, theirs, id.as_ref()).await?,
        })
    }

    pub async fn end_own_grant(
        &self,
        request: pb::EndOwnGrantRequest,
    ) -> Reply<pb::EndOwnGrantResponse> {
        let session = self.session(&request.session).await?;
        let Ok(id) = request.grant_id.parse() else { return Ok(pb::EndOwnGrantResponse {}) };
        let reason = text::line("reason", "The reason", &request.reason, 500)?;
        let note = &or_empty(text::non_empty(reason).map(|reason| format!(" ({reason})")));
        let member = format!("{}, a member of its project,", session.owner.name);
        for (whose, why) in [
            (Which::Owner(&session.owner), "the user ended it"),
            (Which::RunAs(&session.projects), &format!("{member} ended it")),
        ] {
            let which = &[Which::Id(&id), whose];
            self.context.ender().end(Ending { note, ..Ending::new(which, None, why) }).await?;
        }
        if request.stop_jobs {
            let tenures = UserNames(self.context.database.reader()).tenures(&session.owner).await?;
            let of_grant = || Stopping { grant: Some(id.clone()), ..Stopping::default() };
            let is_own =
                Stopping { owner: Some(tenures), ..of_grant() }.stop(&self.context).await?;
            if !is_own && self.project_approval(&session, &id).await?.is_some() {
                let note = &format!(", as {member} asked");
                Stopping { note, ..of_grant() }.stop(&self.context).await?;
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

    /// The projects' are a page apart from the user's own, so a busy project hides none of those.
    async fn ended_approvals(
        &self,
        session: &Session,
        tenures: Vec<Tenure>,
        id: Option<&GrantId>,
    ) -> Reply<Vec<pb::LedgerEntry>> {
        let (db, page) = (self.context.database.reader(), Page::new(0, "")?);
        let mut found = Ledger(db).search_within(tenures, approvals_of(id), &page).await?.entries;
        match id {
            Some(id) => found.extend(self.project_approval(session, id).await?),
            None => found.extend(
                Ledger(db).search_as(&session.projects, approvals_of(None), &page).await?.entries,
            ),
        }
        found.sort_by_key(|entry| Reverse(entry.id));
        found.dedup_by_key(|entry| entry.id);
        let ids = found.iter().map(|entry| entry.grant_id.clone()).collect();
        let standing = Grants(db).standing_among(ids, self.context.clock.now()).await?;
        found.retain(|entry| !standing.contains(&entry.grant_id));
        Ok(found)
    }

    /// Returns `None` unless the grant acts as one of the session's projects.
    async fn project_approval(
        &self,
        session: &Session,
        id: &GrantId,
    ) -> Reply<Option<pb::LedgerEntry>> {
        let ledger = Ledger(self.context.database.reader());
        let found = ledger.search(approvals_of(Some(id)), &Page::new(0, "")?).await?.entries;
        Ok(found.into_iter().find(|entry| session.projects.contains(&entry.run_as)))
    }

    /// The session of a user's own page is the verifier of a transaction with no gateway.
    async fn session(&self, secret: &str) -> Reply<Session> {
        let (db, now) = (self.context.database.by_key(), self.context.clock.now());
        let ended = || Fault::new(Reason::SessionEnded, "Please sign in again.");
        let stored = Transactions(db).find(Lookup::Verifier(secret)).await?.ok_or_else(ended)?;
        let name = stored.transaction.account_owner(now).ok_or_else(ended)?;
        let owner = UserNames(db).person(name.clone()).await?;
        if Suspensions(db).holds(&owner).await? {
            return Err(ended().into());
        }
        Ok(Session { owner, projects: stored.projects })
    }
}

fn approvals_of(grant: Option<&GrantId>) -> Search {
    Search { grant: grant.cloned(), kinds: vec![EntryKind::Granted], ..Search::default() }
}
