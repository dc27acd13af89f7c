//! The user's own page. Its session is the verifier of a transaction with no gateway.

use gatepass_database::ServiceError;
use gatepass_model::paging::{MAX_PAGE_SIZE, Page};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        EndOwnGrantRequest, EntryKind, Purpose, ViewAccountRequest, ViewAccountResponse,
    },
};
use gatepass_secrets::token;
use sea_orm::{Condition, QuerySelect, entity::prelude::*};

use super::{end, newest_standing};
use crate::{
    Transactions,
    tables::{entry, grant, transaction},
};

impl Transactions {
    pub async fn view_account(
        &self,
        request: ViewAccountRequest,
    ) -> Result<ViewAccountResponse, ServiceError> {
        let username = self.owner(&request.session).await?;
        let grants = newest_standing(self.clock.now()).filter(owned_by(&username));
        let grants = grants.limit(u64::from(MAX_PAGE_SIZE)).all(self.database.reader()).await?;
        let kinds = [EntryKind::Issued, EntryKind::SshIssued].map(EntryKind::label);
        let issued = Condition::all()
            .add(entry::Column::Username.eq(&username))
            .add(entry::Column::Kind.is_in(kinds));
        let page = self.ledger_page(issued, &Page::new(0, &request.page_token)?).await?;
        Ok(ViewAccountResponse {
            username,
            grants: grants.into_iter().map(Into::into).collect(),
            certificates: page.entries,
            next_page_token: page.next_page_token,
        })
    }

    pub async fn end_own_grant(&self, request: EndOwnGrantRequest) -> Result<(), ServiceError> {
        let username = self.owner(&request.session).await?;
        if token::is_id(&request.grant_id) {
            let which = owned_by(&username).add(grant::Column::Id.eq(request.grant_id));
            let db = self.database.write().await?;
            end(&db, which, self.clock.now(), "", "the user ended it").await?;
            db.commit().await?;
        }
        Ok(())
    }

    pub async fn leave_account(&self, session: &str) -> Result<(), ServiceError> {
        transaction::Entity::delete_many().filter(of(session)).exec(self.database.writer()).await?;
        Ok(())
    }

    async fn owner(&self, session: &str) -> Result<String, ServiceError> {
        let row =
            transaction::Entity::find().filter(of(session)).one(self.database.reader()).await?;
        let owner = row.filter(|row| row.check_live(self.clock.now()).is_ok());
        let ended = || Fault::new(Reason::SessionEnded, "Please sign in again.");
        Ok(owner.and_then(|row| row.username).ok_or_else(ended)?)
    }
}

/// A gateway has verifiers too, and must not get in with one.
fn of(session: &str) -> Condition {
    Condition::all()
        .add(transaction::Column::VerifierHash.eq(token::hash(session)))
        .add(transaction::Column::Purpose.eq(i32::from(Purpose::Account)))
}

/// Names that differ in case may be different people, so users see only the name they proved.
fn owned_by(username: &str) -> Condition {
    Condition::all()
        .add(grant::Column::FoldedUsername.eq(username.to_lowercase()))
        .add(grant::Column::Username.eq(username))
}
