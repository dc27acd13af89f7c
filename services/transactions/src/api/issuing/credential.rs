//! A credential for a cluster goes on the ledger before the issuer signs it.

use gatepass_model::{
    ClusterAccess, Permission,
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

use super::{Issuing, Purchase};
use crate::{
    api::Reply,
    store::{AccessTokens, Grants, Ledger, SshCertificates},
};

impl Issuing {
    pub async fn record_credential(
        &self,
        request: pb::RecordCredentialRequest,
    ) -> Reply<pb::RecordCredentialResponse> {
        let (holder, lifetime): (Holder, _) =
            (required("holder", request.holder)?, required_lifetime(request.lifetime_seconds)?);
        let access = ClusterAccess {
            cluster: optional(&request.cluster)?.unwrap_or_default(),
            kind: request.kind.parse()?,
        };
        let spent = self.nonces.spend_assertion(&holder.client).await?;
        let (db, now) = (&spent.db, self.context.clock.now());
        let step = async {
            let permission = Permission::from(access.clone());
            let Purchase { token, lifetime, parties, .. } =
                Purchase::check(db, &holder, &request.access_token, permission, lifetime, now)
                    .await?;
            let username = optional(&request.account)?.or(parties.username);
            let parties = Parties { username, ..parties };
            let (grant, end) = (&token.grant.grant, now + i64::from(lifetime));
            let serial = serial::from_random(token::random());
            let (not_before, not_after) = if access.kind.is_revocable() {
                self.context.caps.admit_certificate(db, grant, now).await?;
                AccessTokens(db).spend(&token, &access).await?;
                if !Grants(db).keep_revocable(&token.grant, end).await? {
                    let stored = Grants(db).by_id(&grant.id).await?;
                    stored.ok_or(GrantError::Unknown)?.check_live(now)?;
                    return Err(GrantError::Narrowed.into());
                }
                SshCertificates(db).add(serial, grant, &access.cluster, end).await?;
                (now - SSH_SKEW, end)
            } else {
                AccessTokens(db).spend(&token, &access).await?;
                // What cannot be revoked must not outlive even a grant that does not renew.
                (now, end.min(grant.expires_at))
            };
            let detail = format!("{} Grant {}.", request.detail, grant.id);
            let entry = Entry {
                ca: non_empty(request.ca),
                cluster: Some(access.cluster),
                credential: Some(Credential {
                    serial: format!("{serial:X}"),
                    subject: request.subject,
                    not_before,
                    not_after,
                }),
                ..Entry::new(now, access.kind.entry_kind(), parties, detail)
            };
            let entry_id = Ledger(db).append_for_id(entry).await?;
            Ok(pb::RecordCredentialResponse { entry_id, serial, not_before, not_after })
        }
        .await;
        spent.commit(step).await
    }

    pub async fn abandon_credential(
        &self,
        request: pb::AbandonCredentialRequest,
    ) -> Reply<pb::AbandonCredentialResponse> {
        let access: ClusterAccess = request.access.parse()?;
        let (db, now) = (self.context.database.write().await?, self.context.clock.now());
        let token = AccessTokens(&db).live(&TokenSecret::parse(&request.access_token), now).await?;
        let detail = format!(
            "The credential of entry {} could not be signed, and nobody got it.",
            request.entry_id
        );
        let entry = Entry {
            cluster: Some(access.cluster.clone()),
            ..Entry::new(now, EntryKind::Unfinished, token.grant.parties.clone(), detail)
        };
        if Ledger(&db).append_once(&format!("abandoned {}", request.entry_id), entry).await? {
            AccessTokens(&db).unspend(&token, &access).await?;
        }
        db.commit().await?;
        Ok(pb::AbandonCredentialResponse {})
    }
}
