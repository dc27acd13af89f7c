//! For the issuer's sweep of the directory: who has grants, and what becomes of them.

use gatepass_model::{Invalid, Username, paging::MAX_PAGE_SIZE, text::non_empty};
use gatepass_proto::{convert::or_empty, transactions as pb};

use super::Issuing;
use crate::{
    api::{Reply, directory_users},
    store::{Grants, Suspensions, Transactions, Which},
};

/// The users in one call. They all go into single statements.
const BATCH: u16 = 100;

impl Issuing {
    pub async fn list_grant_owners(
        &self,
        request: pb::ListGrantOwnersRequest,
    ) -> Reply<pb::ListGrantOwnersResponse> {
        let (grants, surely) =
            (Grants(self.context.database.reader()), self.context.clock.read().surely);
        let (owners, last) =
            grants.owners_after(&request.page_token, MAX_PAGE_SIZE, surely).await?;
        Ok(pb::ListGrantOwnersResponse { owners, next_page_token: or_empty(last), surely })
    }

    pub async fn end_owners_grants(
        &self,
        request: pb::EndOwnersGrantsRequest,
    ) -> Reply<pb::EndOwnersGrantsResponse> {
        let db = self.context.database.write_many().await?;
        for owner in &request.owners {
            let username: Username = owner.username.parse()?;
            let mut theirs =
                vec![Which::Named(&username), Which::Entry(non_empty(&*owner.entry_id))];
            if let Some(pb::SharedAccount { name, entry_id }) = &request.run_as {
                theirs.push(Which::OnlyAs(name, entry_id));
                // Their session would go on showing them the project.
                Transactions(&db).delete_sessions_of(&username).await?;
            }
            Grants(&db).end(&theirs, None, &request.reason, self.context.clock.now()).await?;
        }
        db.commit().await?;
        self.context.list.try_update().await;
        Ok(pb::EndOwnersGrantsResponse {})
    }

    pub async fn withdraw_cluster(
        &self,
        request: pb::WithdrawClusterRequest,
    ) -> Reply<pb::WithdrawClusterResponse> {
        let (cluster, db) = (request.cluster.parse()?, self.context.database.write_many().await?);
        for owner in &request.owners {
            let username: Username = owner.username.parse()?;
            let theirs = [Which::Named(&username), Which::Entry(non_empty(&*owner.entry_id))];
            Grants(&db)
                .withdraw(&theirs, &cluster, &request.reason, self.context.clock.now())
                .await?;
        }
        db.commit().await?;
        self.context.list.try_update().await;
        Ok(pb::WithdrawClusterResponse {})
    }

    pub async fn tie_grants(&self, request: pb::TieGrantsRequest) -> Reply<pb::TieGrantsResponse> {
        let db = self.context.database.write_many().await?;
        for owner in &request.owners {
            Grants(&db)
                .tie(&owner.username.parse()?, &owner.entry_id, self.context.clock.now())
                .await?;
        }
        db.commit().await?;
        Ok(pb::TieGrantsResponse {})
    }

    pub async fn note_users(&self, request: pb::NoteUsersRequest) -> Reply<pb::NoteUsersResponse> {
        if request.users.len() > BATCH.into() {
            return Err(
                Invalid::new("users", format!("Send at most {BATCH} users at once.")).into()
            );
        }
        let users =
            request.users.into_iter().map(TryInto::try_into).collect::<Result<Vec<_>, _>>()?;
        let db = self.context.database.write_many().await?;
        directory_users::note(&db, &users, self.context.clock.now()).await?;
        db.commit().await?;
        Ok(pb::NoteUsersResponse {})
    }

    pub async fn list_untied_suspensions(
        &self,
        request: pb::ListUntiedSuspensionsRequest,
    ) -> Reply<pb::ListUntiedSuspensionsResponse> {
        let suspensions = Suspensions(self.context.database.reader());
        let usernames = suspensions.untied_after(&request.after, BATCH.into()).await?;
        Ok(pb::ListUntiedSuspensionsResponse { usernames })
    }

    pub async fn report_finding(
        &self,
        request: pb::ReportFindingRequest,
    ) -> Reply<pb::ReportFindingResponse> {
        self.monitor.report_for_site(&request.rule, request.summary).await?;
        Ok(pb::ReportFindingResponse {})
    }
}
