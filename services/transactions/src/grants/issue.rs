//! What an access token buys: one credential of each approved kind.

use gatepass_database::{DbTransaction, ServiceError, insert};
use gatepass_model::time::MINUTE;
use gatepass_proto::{
    Fault,
    transactions::{
        CloseIssueRequest, EntryKind, Grant, Holder, OpenIssueRequest, OpenIssueResponse,
        RecordSshCertificateRequest, RecordSshCertificateResponse, Scope,
    },
};
use gatepass_secrets::token;
use sea_orm::{
    Condition, IntoActiveModel, QueryOrder, QuerySelect, QueryTrait, entity::prelude::*,
};

use super::{expired, invalid, tokens::unknown};
use crate::{
    Transactions,
    attempts::{self, LEASE},
    tables::{access_token, attempt, entry, grant, ssh_certificate},
};

/// How far an SSH server's clock may be from ours. A certificate starts this much early, and stays
/// on the revocation list this much late.
pub(crate) const SSH_SKEW: i64 = 5 * MINUTE;

/// Unexpired, for one grant. Each may come to be on the list that every SSH server fetches.
const MAX_SSH_CERTIFICATES: u64 = 1000;

/// An access token that may buy a credential.
struct Purchase {
    token_hash: Vec<u8>,
    grant: grant::Model,
    renewable_until: Option<i64>,
    /// For the ledger.
    entry: entry::Model,
}

impl Transactions {
    pub async fn inspect(&self, access_token: &str) -> Result<Grant, ServiceError> {
        Ok(self.access(self.database.by_key(), access_token).await?.1.into())
    }

    pub async fn open_issue(
        &self,
        request: OpenIssueRequest,
    ) -> Result<OpenIssueResponse, ServiceError> {
        let holder = request.holder.unwrap_or_default();
        let spent = self.spend_assertion(holder.client.as_ref()).await?;
        let (db, id) = (&spent.0, token::id());
        let step = async {
            let scope = Scope { getcert: true, ..Scope::default() };
            let purchase = self.purchase(db, &holder, &request.access_token, scope).await?;
            let unspent = access_token::Column::AttemptId.is_null();
            purchase.spend(db, unspent, access_token::Column::AttemptId, Expr::value(&id)).await?;

            let lifetime =
                purchase.cut(request.lifetime_seconds).min(purchase.grant.lifetime_seconds);
            let Purchase { token_hash, grant, renewable_until, entry } = purchase;
            let attempt = attempt::Model {
                id: id.clone(),
                token_hash,
                name_digest: String::new(),
                address_key: String::new(),
                username: entry.username,
                consumer_key: entry.consumer_key,
                gateway_name: entry.gateway_name,
                user_address: entry.user_address,
                gateway_address: entry.gateway_address,
                started_at: entry.at,
                lease_until: entry.at + LEASE,
            };
            insert(db, attempt.into_active_model()).await?;
            Ok(OpenIssueResponse {
                attempt_id: id.clone(),
                grant: Some(grant.into()),
                lifetime_seconds: lifetime.try_into().map_err(Fault::internal)?,
                not_after: renewable_until.unwrap_or(0),
            })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn close_issue(&self, request: CloseIssueRequest) -> Result<(), ServiceError> {
        let CloseIssueRequest { attempt_id, grant, issued, unfinished } = request;
        let Grant { id, username, consumer_key, .. } = grant.unwrap_or_default();
        let now = self.clock.now();
        let db = self.database.write().await?;
        let attempt = attempts::take(&db, &attempt_id, &username, unfinished, now).await?;
        let Some(mut certificate) = issued else {
            if let Some(attempt) = attempt {
                attempts::release(&db, &attempt, 0).await?;
            }
            return Ok(db.commit().await?);
        };

        let grant = grant::Entity::find_by_id(&id).one(&db).await?;
        let deliver = attempt.is_some() && grant.is_some_and(|grant| !grant.ended);
        let context = match attempt {
            Some(attempt) => attempt.entry(now),
            None => entry::Model { at: now, username, consumer_key, ..entry::Model::default() },
        };
        certificate.detail = format!("{} Grant {id}.", certificate.detail);
        // On a repeated call, the first call's entry stands, and so does its answer.
        let delivered = context.append_certificate(&db, &attempt_id, certificate, deliver).await?
            || entry::Model::was_issued(&db, &attempt_id).await?;
        db.commit().await?;
        if !delivered {
            return Err(
                invalid("The grant ended, or the request lapsed, while the CA worked.").into()
            );
        }
        Ok(())
    }

    pub async fn record_ssh_certificate(
        &self,
        request: RecordSshCertificateRequest,
    ) -> Result<RecordSshCertificateResponse, ServiceError> {
        let holder = request.holder.unwrap_or_default();
        let spent = self.spend_assertion(holder.client.as_ref()).await?;
        let db = &spent.0;
        let step = async {
            let scope = Scope { ssh: true, ..Scope::default() };
            let purchase = self.purchase(db, &holder, &request.access_token, scope).await?;
            let held = ssh_certificate::Entity::find().filter(ssh_certificate::Column::GrantId.eq(&purchase.grant.id));
            if held.count(db).await? >= MAX_SSH_CERTIFICATES {
                let message = format!("This grant has {MAX_SSH_CERTIFICATES} unexpired SSH certificates, which is the limit.");
                return Err(Fault::rate_limited(message, 10 * MINUTE).into());
            }
            let unspent = access_token::Column::SshTaken.eq(false);
            purchase.spend(db, unspent, access_token::Column::SshTaken, Expr::value(true)).await?;

            let not_after = purchase.entry.at + purchase.cut(request.lifetime_seconds);
            let Purchase { grant, entry, .. } = purchase;
            let not_before = entry.at - SSH_SKEW;
            // The list revokes a serial under any CA, so ours keep far from those counted up from 1.
            let serial = i64::from_be_bytes(token::random()) & i64::MAX | 1 << 62;
            // The user can end the grant, and so the certificate, for as long as that is valid.
            let prolong = grant::Entity::update_many()
                .col_expr(grant::Column::MattersUntil, Expr::value(not_after))
                .filter(grant::Column::Id.eq(&grant.id))
                .filter(grant::Column::MattersUntil.lt(not_after));
            prolong.exec(db).await?;

            let entry = entry::Model {
                serial: format!("{serial:X}"),
                subject: request.fingerprint,
                not_before,
                not_after,
                detail: format!("{} Grant {}.", request.detail, grant.id),
                ..entry
            };
            let entry_id = entry.append_for_id(db, EntryKind::SshIssued).await?;
            let row = ssh_certificate::Model { serial, grant_id: grant.id, expires_at: not_after };
            insert(db, row.into_active_model()).await?;
            Ok(RecordSshCertificateResponse {
                entry_id,
                serial: serial.unsigned_abs(),
                not_before,
                not_after,
            })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn list_revoked_serials(&self) -> Result<Vec<u64>, ServiceError> {
        let ended = grant::Entity::find().select_only().column(grant::Column::Id);
        let ended = ended.filter(grant::Column::Ended.eq(true)).into_query();
        let serials: Vec<i64> = ssh_certificate::Entity::find()
            .select_only()
            .column(ssh_certificate::Column::Serial)
            .filter(ssh_certificate::Column::GrantId.in_subquery(ended))
            .filter(ssh_certificate::Column::ExpiresAt.gt(self.clock.now() - SSH_SKEW))
            .order_by_asc(ssh_certificate::Column::Serial)
            .into_tuple()
            .all(self.database.reader())
            .await?;
        Ok(serials.into_iter().map(i64::unsigned_abs).collect())
    }

    async fn purchase(
        &self,
        db: &DbTransaction,
        holder: &Holder,
        access_token: &str,
        scope: Scope,
    ) -> Result<Purchase, ServiceError> {
        let (row, grant) = self.access(db, access_token).await?;
        if !grant.is_held_by(holder) {
            return Err(unknown().into());
        }
        row.require(scope)?;
        let now = self.clock.now();
        let renewable_until = grant.renewable_until(holder.renewal_days);
        if renewable_until.is_some_and(|end| now >= end) {
            return Err(expired().into());
        }
        let gateway_address = holder.client.clone().unwrap_or_default().address;
        let entry = entry::Model { gateway_address, ..grant.entry(now) };
        Ok(Purchase { token_hash: row.hash, grant, renewable_until, entry })
    }
}

impl Purchase {
    /// No certificate outlives a renewable grant.
    fn cut(&self, lifetime_seconds: u32) -> i64 {
        let left = self.renewable_until.map_or(i64::MAX, |end| end - self.entry.at);
        left.min(lifetime_seconds.into())
    }

    async fn spend(
        &self,
        db: &DbTransaction,
        unspent: impl Into<Condition>,
        column: access_token::Column,
        mark: Expr,
    ) -> Result<(), ServiceError> {
        let update = access_token::Entity::update_many()
            .col_expr(column, mark)
            .filter(access_token::Column::Hash.eq(self.token_hash.clone()))
            .filter(unspent.into());
        if update.exec(db).await?.rows_affected != 1 {
            return Err(
                invalid("This access token has had its one certificate of this kind.").into()
            );
        }
        Ok(())
    }
}
