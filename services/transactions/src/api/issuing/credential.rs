//! A credential that the issuer signs itself goes on the ledger before it is signed.

use gatepass_database::DbTransaction;
use gatepass_model::{
    ClusterAccess, CredentialKind,
    client::Holder,
    grant::{GrantError, SSH_SKEW},
    ledger::{Credential, Entry, EntryKind, Parties},
    oauth2::TokenSecret,
    serial,
    text::non_empty,
};
use gatepass_proto::{
    convert::{optional, required, required_lifetime},
    transactions as pb,
};
use gatepass_secrets::token;

use super::{Issuing, Purchase, Shown, Subject};
use crate::{
    api::Reply,
    store::{AccessTokens, Grants, Ledger, Signal, SshCertificates, StoredGrant},
};

impl Issuing {
    pub async fn record_credential(
        &self,
        request: pb::RecordCredentialRequest,
    ) -> Reply<pb::RecordCredentialResponse> {
        let (holder, lifetime): (Holder, _) =
            (required("holder", request.holder)?, required_lifetime(request.lifetime_seconds)?);
        let kind: CredentialKind = request.kind.parse()?;
        let cluster = optional(&request.cluster)?.unwrap_or_default();
        let access = (kind != CredentialKind::Jwt).then_some(ClusterAccess { cluster, kind });
        let shown = Shown {
            access_token: &request.access_token,
            refresh_token: &request.refresh_token,
            grant_id: &request.grant_id,
        };
        let spent = self.nonces.spend_assertion(&holder.client).await?;
        let (db, time) = (&spent.db, self.context.clock.read());
        let step = async {
            let (subject, now) = (shown.find(db, time).await?, time.now);
            let (stored, grant) = (subject.stored(), &subject.stored().grant);
            let Purchase { lifetime, parties, .. } =
                Purchase::check(stored, &holder, lifetime, now)?;
            let username = optional(&request.account)?.or(parties.username);
            // A resource's login is not among the grant's clusters.
            if let Some(access) = access.clone().filter(|_| shown.grant_id.is_empty()) {
                subject.require(access.into())?;
            }
            if kind.is_revocable() {
                self.context.caps.admit_certificate(db, grant, now).await?;
            }
            match (&subject, &access) {
                (Subject::AccessToken(token), Some(access)) => {
                    AccessTokens(db).spend(token, access).await?;
                }
                _ => self.monitor.count(&holder.client.consumer_key, Signal::Begun),
            }
            if !shown.refresh_token.is_empty() {
                let until = now + i64::from(self.context.limits.refresh_grace_seconds);
                Grants(db)
                    .note_use(stored, &TokenSecret::parse(shown.refresh_token), until)
                    .await?;
            }
            let (serial, end) = (serial::from_random(token::random()), now + i64::from(lifetime));
            let (not_before, not_after) = match &access {
                Some(access) if kind.is_revocable() => {
                    keep_revocable(db, stored, now, end).await?;
                    SshCertificates(db).add(serial, grant, &access.cluster, end).await?;
                    (now - SSH_SKEW, end)
                }
                // What cannot be revoked must not outlive even a grant that does not renew.
                _ => (now, end.min(grant.expires_at)),
            };
            let detail = format!("{} Grant {}.", request.detail, grant.id);
            let entry = Entry {
                ca: non_empty(request.ca),
                cluster: access.map(|access| access.cluster),
                credential: Some(Credential {
                    serial: format!("{serial:X}"),
                    subject: request.subject,
                    not_before,
                    not_after,
                }),
                ..Entry::new(now, kind.entry_kind(), Parties { username, ..parties }, detail)
            };
            let entry_id = Ledger(db).append_for_id(entry).await?;
            Ok(pb::RecordCredentialResponse { entry_id, serial, not_before, not_after })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn abandon_credential(
        &self,
        pb::AbandonCredentialRequest { access_token, access, entry_id, grant_id }: pb::AbandonCredentialRequest,
    ) -> Reply<pb::AbandonCredentialResponse> {
        let access: Option<ClusterAccess> = optional(&access)?;
        let (db, time) = (self.context.database.write().await?, self.context.clock.read());
        let shown = Shown { access_token: &access_token, grant_id: &grant_id, ..Shown::default() };
        let subject = shown.find(&db, time).await?;
        let detail =
            format!("The credential of entry {entry_id} could not be signed, and nobody got it.");
        let entry = Entry {
            cluster: access.as_ref().map(|access| access.cluster.clone()),
            ..Entry::new(time.now, EntryKind::Unfinished, subject.stored().parties.clone(), detail)
        };
        if Ledger(&db).append_once(&format!("abandoned {entry_id}"), entry).await?
            && let (Subject::AccessToken(token), Some(access)) = (&subject, &access)
        {
            AccessTokens(&db).unspend(token, access).await?;
        }
        db.commit().await?;
        Ok(pb::AbandonCredentialResponse {})
    }
}

/// Fails if the grant has ended or lost a cluster since it was read.
async fn keep_revocable(db: &DbTransaction, stored: &StoredGrant, now: i64, end: i64) -> Reply<()> {
    if Grants(db).keep_revocable(stored, end).await? {
        return Ok(());
    }
    Grants(db).by_id(&stored.grant.id).await?.ok_or(GrantError::Unknown)?.check_live(now)?;
    Err(GrantError::Narrowed.into())
}
