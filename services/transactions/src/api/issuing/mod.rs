//! For the issuer: the tokens of OAuth 2 grants, and the credentials that they buy.

mod credential;
mod inspect;
mod owners;
mod redeem;
mod subject;

use std::sync::Arc;

use gatepass_model::{
    Lifetime, Permission,
    client::Holder,
    grant::{Grant, GrantError},
    ledger::{IssuedCertificate, Parties},
    oauth2::TokenSecret,
};
use gatepass_proto::{
    convert::{optional, required, required_lifetime},
    transactions::{self as pb, grant_service_server::GrantService, redeem_request::Proof},
};
use gatepass_secrets::token;
use redeem::{Redeemed, Redeeming};
use subject::{Shown, Subject};

use super::{Reply, attempts};
use crate::{
    Context,
    store::{AccessTokens, Attempt, Attempts, Grants, Ledger, Monitor, Nonces, StoredGrant},
};

pub struct Issuing {
    pub(crate) context: Context,
    pub(crate) nonces: Nonces,
    pub(crate) monitor: Arc<Monitor>,
}

gatepass_rpc::serve!(GrantService for Issuing {
    redeem: RedeemRequest -> RedeemResponse,
    inspect: InspectRequest -> InspectResponse,
    open_issue: OpenIssueRequest -> OpenIssueResponse,
    close_issue: CloseIssueRequest -> CloseIssueResponse,
    record_credential: RecordCredentialRequest -> RecordCredentialResponse,
    abandon_credential: AbandonCredentialRequest -> AbandonCredentialResponse,
    record_ssh_certificate: RecordSshCertificateRequest -> RecordSshCertificateResponse,
    list_grant_owners: ListGrantOwnersRequest -> ListGrantOwnersResponse,
    end_owners_grants: EndOwnersGrantsRequest -> EndOwnersGrantsResponse,
    withdraw_cluster: WithdrawClusterRequest -> WithdrawClusterResponse,
    tie_grants: TieGrantsRequest -> TieGrantsResponse,
    note_users: NoteUsersRequest -> NoteUsersResponse,
    list_untied_suspensions: ListUntiedSuspensionsRequest -> ListUntiedSuspensionsResponse,
    report_finding: ReportFindingRequest -> ReportFindingResponse,
});

impl Issuing {
    pub async fn redeem(&self, request: pb::RedeemRequest) -> Reply<pb::RedeemResponse> {
        let holder: Holder = required("holder", request.holder)?;
        let spent = self.nonces.spend_assertion(&holder.client).await?;
        let redeeming = Redeeming {
            db: &spent.db,
            context: &self.context,
            monitor: &self.monitor,
            holder: &holder,
            time: self.context.clock.read(),
        };
        let step = match request.proof {
            Some(Proof::Code(code)) => redeeming.code(code).await,
            Some(Proof::Refresh(refresh)) => redeeming.refresh(refresh, request.check_first).await,
            None => Err(GrantError::Unknown.into()),
        };
        match spent.commit(step).await? {
            Redeemed::Reply(reply) => Ok(*reply),
            Redeemed::Reused(what) => {
                self.context.list.try_update().await;
                Err(GrantError::Reused(what).into())
            }
        }
    }

    pub async fn open_issue(&self, request: pb::OpenIssueRequest) -> Reply<pb::OpenIssueResponse> {
        let (holder, lifetime): (Holder, _) =
            (required("holder", request.holder)?, required_lifetime(request.lifetime_seconds)?);
        let spent = self.nonces.spend_assertion(&holder.client).await?;
        let (db, now) = (&spent.db, self.context.clock.now());
        let step = async {
            let token =
                AccessTokens(db).live(&TokenSecret::parse(&request.access_token), now).await?;
            let Purchase { lifetime, grant_end, parties } =
                Purchase::check(&token.grant, &holder, lifetime, now)?;
            if !token.scope.has(&Permission::X509) {
                return Err(GrantError::Lacks(Permission::X509).into());
            }
            let id = token::id();
            AccessTokens(db).reserve(&token, &id).await?;
            Attempts(db)
                .open(Attempt {
                    id: id.clone(),
                    token_hash: token.hash,
                    guesser: None,
                    parties,
                    started_at: now,
                })
                .await?;
            Ok(pb::OpenIssueResponse {
                attempt_id: id,
                lifetime_seconds: lifetime.min(token.grant.max_lifetime).seconds(),
                grant: Some(token.grant.record.grant.into()),
                seal: token.grant.seal,
                not_after: grant_end.unwrap_or(0),
            })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn close_issue(
        &self,
        request: pb::CloseIssueRequest,
    ) -> Reply<pb::CloseIssueResponse> {
        let (grant, account): (Grant, _) =
            (required("grant", request.grant)?, optional(&request.account)?);
        let unfinished =
            pb::UnfinishedRequest::join(request.unfinished_requests, request.unfinished);
        let db = self.context.database.write().await?;
        let now = self.context.clock.now();
        let attempt =
            attempts::close(&db, &request.attempt_id, &grant.approver, unfinished, now).await?;
        let refused = match (request.issued.map(IssuedCertificate::from), attempt) {
            (Some(mut certificate), attempt) => {
                let stands =
                    Grants(&db).by_id(&grant.id).await?.is_some_and(|stored| !stored.ended);
                let deliver = stands && attempt.is_some();
                let parties = attempt.map_or_else(|| grant.parties(), |attempt| attempt.parties);
                let parties = Parties { username: account.or(parties.username), ..parties };
                certificate.detail = format!("{} Grant {}.", certificate.detail, grant.id);
                !Ledger(&db)
                    .append_certificate(&request.attempt_id, certificate, parties, deliver, now)
                    .await?
            }
            (None, Some(attempt)) => {
                attempts::release(&db, &attempt, false).await.map(|()| false)?
            }
            (None, None) => false,
        };
        db.commit().await?;
        if refused { Err(GrantError::Interrupted.into()) } else { Ok(pb::CloseIssueResponse {}) }
    }
}

/// A grant's holder may buy a credential with it now.
struct Purchase {
    /// No credential outlives a renewable grant.
    lifetime: Lifetime,
    grant_end: Option<i64>,
    parties: Parties,
}

impl Purchase {
    fn check(stored: &StoredGrant, holder: &Holder, lifetime: Lifetime, now: i64) -> Reply<Self> {
        stored.grant.check_held_by(&holder.client.consumer_key)?;
        let grant_end = stored.grant.end(holder.renewal_days, now)?;
        let lifetime = lifetime.ending_by(grant_end, now).ok_or(GrantError::Expired)?;
        let parties =
            Parties { gateway_address: Some(holder.client.address), ..stored.parties.clone() };
        Ok(Self { lifetime, grant_end, parties })
    }
}
