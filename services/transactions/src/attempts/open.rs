use gatepass_database::{ServiceError, insert};
use gatepass_model::address;
use gatepass_proto::{
    Fault,
    transactions::{
        OpenAttemptRequest,
        open_attempt_response::{Busy, Opened, Result as Opening},
    },
};
use gatepass_secrets::token;
use sea_orm::{ActiveModelBehavior, ActiveValue::Set, IntoActiveModel};

use super::LEASE;
use crate::{
    Transactions, grants, ledger,
    state::State,
    tables::{attempt, transaction},
};

impl Transactions {
    pub async fn open_attempt(&self, request: OpenAttemptRequest) -> Result<Opening, ServiceError> {
        let claim = request.claim.unwrap_or_default();
        let address = address::parse(&request.address)?;
        if !token::is_secret(&claim.page_secret) {
            return Err(Fault::invalid(
                "page_secret",
                "The sign-in form was damaged. Please try again.",
            )
            .into());
        }

        let db = self.database.write().await?;
        let row = transaction::Model::by_token(&db, &claim.token).await?;
        let now = self.clock.now();
        row.check_live(now)?;
        if let Some(approval) = row.earlier_approval(&claim) {
            db.commit().await?;
            return Ok(Opening::Repeated(approval));
        }
        if let Some(holder) = &row.attempt_id {
            if self.reap(&db, holder).await? {
                db.commit().await?;
            }
            return Ok(Opening::Busy(Busy {}));
        }
        if row.state != State::Pending {
            return Err(row.state.refusal().into());
        }

        let guesser = self.guesser(&claim.username, address);
        let id = token::id();
        let hold = transaction::ActiveModel {
            attempt_id: Set(Some(id.clone())),
            ..transaction::ActiveModel::new()
        };
        let has_room = request.proven || self.has_room(&db, &guesser).await?;
        // Before the row is locked, which is the order that closing an attempt keeps.
        let suspended = grants::is_suspended(&db, &claim.username).await?;
        if !has_room || !row.advance(&db, State::SigningIn, hold).await? {
            return Ok(Opening::Busy(Busy {}));
        }
        let purpose = row.purpose();
        let is_account = ledger::knows_user(&db, &claim.username).await?;
        let attempt = attempt::Model {
            id: id.clone(),
            token_hash: row.token_hash,
            name_digest: guesser.name_digest,
            address_key: guesser.address_key,
            username: if is_account { claim.username } else { String::new() },
            consumer_key: row.consumer_key.clone(),
            gateway_name: row.gateway_name,
            user_address: address.to_string(),
            gateway_address: row.gateway_address,
            started_at: now,
            lease_until: self.clock.now() + LEASE,
        };
        insert(&db, attempt.into_active_model()).await?;
        db.commit().await?;
        Ok(Opening::Opened(Opened {
            attempt_id: id,
            purpose: purpose.into(),
            suspended,
            consumer_key: row.consumer_key,
            certificate_request: row.certreq,
            lifetime_seconds: row.lifetime_seconds.try_into().map_err(Fault::internal)?,
        }))
    }
}
