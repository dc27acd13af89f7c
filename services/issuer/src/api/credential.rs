//! A credential that the issuer signs itself, for an access token. Everything about it is known
//! beforehand, so the recorded intent is its whole ledger entry.

use gatepass_model::{
    CredentialKind, Lifetime, client::AuthenticatedClient, grant::SSH_SKEW, ledger::Unfinished,
    oauth2::AccessToken, serial,
};
use gatepass_proto::{
    Fault,
    convert::{optional, required},
    issuer::{GetCredentialRequest, GetCredentialResponse},
    transactions::{AbandonCredentialRequest, RecordCredentialRequest, RecordCredentialResponse},
};

use super::Tokens;
use crate::{
    policy::{ClusterRequest, not_offered},
    seals::{Presented, SKEW},
    sequence::{Opening, Queue, Steps},
    signers::{Description, Recorded, Signer, log_signed, signer},
};

pub(super) struct Purchase<'a> {
    service: &'a Tokens,
    signer: &'static dyn Signer,
    client: AuthenticatedClient,
    token: AccessToken,
    request: ClusterRequest,
}

impl<'a> Purchase<'a> {
    pub fn new(service: &'a Tokens, request: GetCredentialRequest) -> Result<Self, Fault> {
        let kind: CredentialKind = request.kind.parse()?;
        if !service.policy.features.clusters.accesses().any(|access| access.kind == kind) {
            return Err(not_offered(kind.plural()));
        }
        Ok(Self {
            service,
            signer: signer(kind).map_err(Fault::internal)?,
            client: required("client", request.client)?,
            token: AccessToken::parse(&request.access_token),
            request: ClusterRequest {
                kind,
                cluster: optional(&request.cluster)?,
                public_key: request.public_key,
                lifetime: Lifetime::from_seconds(request.lifetime_seconds),
            },
        })
    }
}

#[tonic::async_trait]
impl Steps for Purchase<'_> {
    type Intent = Recorded;
    type Signed = String;
    type Reply = GetCredentialResponse;

    fn queue(&self) -> Queue<'_> {
        Queue::None
    }

    async fn record_intent(&self) -> Result<Opening<Recorded, Self::Reply>, Fault> {
        let Tokens { policy, sequence, keys, seals, .. } = self.service;
        let (holder, client) = policy.holder(self.client.clone()).await?;
        let (grant, _) = self.service.inspect(Presented::AccessToken(&self.token), None).await?;
        let order = policy.authorize(&client, grant.into(), &self.request).await?;
        let key = keys.clusters.key(&order.access).await.map_err(cannot_sign)?;
        let Description { subject, ca, detail } =
            self.signer.describe(&key, &order).map_err(Fault::internal)?;
        let request = RecordCredentialRequest {
            holder: Some(holder.into()),
            access_token: self.token.secret.to_string(),
            lifetime_seconds: order.lifetime.seconds(),
            kind: order.access.kind.to_string(),
            cluster: order.access.cluster.to_string(),
            account: order.account().to_string(),
            subject,
            ca,
            detail,
        };
        let entry = sequence.grants().record_credential(request).await?.into_inner();
        if !serial::RANGE.contains(&entry.serial) {
            let what =
                "A credential was given a serial that cannot be revoked, so it was not signed.";
            seals.alert("bad_seal", what).await;
            return Err(Fault::unavailable(what));
        }
        if !is_within(&entry, order.lifetime, order.not_after, seals.clock.now()) {
            let what = format!(
                "Entry {} gave a credential a longer life than was asked for, so it was not signed. The hosts' clocks may be apart.",
                entry.entry_id
            );
            // Clocks that are known to disagree have an alert of their own.
            if !seals.clock.read().is_suspect {
                seals.alert("bad_seal", &what).await;
            }
            return Err(Fault::unavailable(what));
        }
        Ok(Opening::Recorded { intent: Recorded { order, key, entry }, attempt_id: None })
    }

    async fn sign(&self, recorded: &Recorded, _: &mut Vec<Unfinished>) -> Result<String, Fault> {
        let credential = self.signer.sign(recorded).await.map_err(cannot_sign)?;
        self.signer.check(&credential, recorded).map_err(Fault::internal)?;
        log_signed(self.request.kind, &recorded.order, &format!("{:X}", recorded.entry.serial));
        Ok(credential)
    }

    async fn record_result(
        &self,
        Recorded { order, entry, .. }: Recorded,
        credential: Result<String, Fault>,
        _: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        if credential.is_err() {
            let request = AbandonCredentialRequest {
                access_token: self.token.secret.to_string(),
                access: order.access.to_string(),
                entry_id: entry.entry_id,
            };
            if let Err(status) = self.service.sequence.grants().abandon_credential(request).await {
                tracing::warn!(
                    entry = entry.entry_id,
                    error = status.message(),
                    "the ledger has a credential that was not signed"
                );
            }
        }
        Ok(GetCredentialResponse {
            credential: credential?,
            cluster: order.access.cluster.to_string(),
            username: order.account().to_string(),
            expires_at: entry.not_after,
        })
    }
}

#[expect(clippy::needless_pass_by_value, reason = "it is for `map_err`")]
fn cannot_sign(error: anyhow::Error) -> Fault {
    Fault::unavailable(format!("{error:#}"))
}

/// Whether the times that the transactions service has recorded are no more than it was asked for.
fn is_within(
    entry: &RecordCredentialResponse,
    lifetime: Lifetime,
    end: Option<i64>,
    now: i64,
) -> bool {
    let latest = (now + i64::from(lifetime)).min(end.unwrap_or(i64::MAX));
    entry.not_before >= now - SSH_SKEW - SKEW && entry.not_after <= latest + SKEW
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_store_cannot_stretch_a_credential_by_more_than_the_clocks_may_differ() {
        let fits = |not_before, not_after, end| {
            let entry = RecordCredentialResponse {
                not_before,
                not_after,
                ..RecordCredentialResponse::default()
            };
            is_within(&entry, Lifetime::from_seconds(600).unwrap(), end, 1000)
        };
        assert!(fits(640, 1660, None) && fits(1000, 1160, Some(1100)));
        assert!(!fits(639, 1600, None) && !fits(1000, 1661, None) && !fits(1000, 1161, Some(1100)));
    }
}
