//! A credential that the issuer signs itself, for any token of a grant. Everything about it is known
//! beforehand, so the recorded intent is its whole ledger entry.

use gatepass_model::{
    Lifetime,
    client::{AuthenticatedClient, Holder},
    grant::SSH_SKEW,
    ledger::Unfinished,
    serial,
};
use gatepass_proto::{
    Fault, Reason,
    convert::or_empty,
    transactions::{
        AbandonCredentialRequest, RecordCredentialRequest, RecordCredentialResponse, Refresh,
        redeem_request::Proof,
    },
};

use super::Tokens;
use crate::{
    policy::{Order, Request},
    seals::{CheckedGrant, Presented, SKEW},
    sequence::{Opening, Queue, Steps},
    signers::{Description, Recorded, Signable, log_signed},
};

struct Purchase<'a, R> {
    service: &'a Tokens,
    client: AuthenticatedClient,
    token: Presented<'a>,
    request: R,
}

pub(super) struct Bought<A> {
    pub credential: String,
    pub order: Order<A>,
    pub expires_at: i64,
}

impl Tokens {
    pub(super) async fn buy<R: Request<Allowed: Signable> + Copy + Sync>(
        &self,
        client: AuthenticatedClient,
        token: Presented<'_>,
        request: R,
    ) -> Result<Bought<R::Allowed>, Fault> {
        self.sequence.run(&Purchase { service: self, client, token, request }).await
    }

    /// A refresh token that is not current is tried as a refresh, so that one set of rules says what is
    /// theft. That passes only after a restore, and leaves the token good.
    async fn grant_of(
        &self,
        token: Presented<'_>,
        holder: &mut Holder,
    ) -> Result<CheckedGrant, Fault> {
        let (stored, _) = match (self.find(token, None).await, token) {
            (Err(fault), Presented::RefreshToken(old)) if fault.reason == Reason::GrantInvalid => {
                let refresh = Refresh { refresh_token: old.secret.to_string(), scope: None };
                let spending = holder.clone();
                holder.client.assertion = None;
                self.spend(spending, Proof::Refresh(refresh), token).await?;
                self.find(token, None).await?
            }
            (found, _) => found?,
        };
        self.seals.check_grant(stored, token).await
    }
}

#[tonic::async_trait]
impl<R: Request<Allowed: Signable> + Copy + Sync> Steps for Purchase<'_, R> {
    type Intent = Recorded<R::Allowed>;
    type Signed = String;
    type Reply = Bought<R::Allowed>;

    fn queue(&self) -> Queue<'_> {
        Queue::None
    }

    async fn record_intent(&self) -> Result<Opening<Self::Intent, Self::Reply>, Fault> {
        let Tokens { policy, sequence, keys, seals, .. } = self.service;
        let (mut holder, client) = policy.holder(self.client.clone()).await?;
        let allowed = async {
            let grant = self.service.grant_of(self.token, &mut holder).await?;
            let order = policy.authorize(&client, grant.into(), self.request).await?;
            let key = keys.rings.key(&order.target()).await.map_err(cannot_sign)?;
            Ok::<_, Fault>((order, key))
        }
        .await;
        if allowed.is_err() && holder.client.assertion.is_some() {
            // This spends the assertion, or the request could be sent again when it would succeed.
            let _ = self.service.find(self.token, Some(holder.client.clone().into())).await;
        }
        let (order, key) = allowed?;
        let (target, (lifetime, end)) = (order.target(), order.life());
        let Description { subject, ca, detail } =
            order.signer().and_then(|it| it.describe(&key, &order)).map_err(Fault::internal)?;
        let shown = self.token.for_store();
        let request = RecordCredentialRequest {
            holder: Some(holder.into()),
            access_token: shown.access_token,
            refresh_token: shown.refresh_token,
            grant_id: shown.grant_id,
            lifetime_seconds: lifetime.seconds(),
            kind: target.kind().to_string(),
            cluster: or_empty(target.access().map(|access| &access.cluster)),
            account: order.approver().to_string(),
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
        if !is_within(&entry, lifetime, end, seals.clock.now()) {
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

    async fn sign(
        &self,
        recorded: &Self::Intent,
        _: &mut Vec<Unfinished>,
    ) -> Result<String, Fault> {
        let Recorded { order, entry, .. } = recorded;
        let signer = order.signer().map_err(Fault::internal)?;
        let credential = signer.sign(recorded).await.map_err(cannot_sign)?;
        signer.check(&credential, recorded).map_err(Fault::internal)?;
        log_signed(order.target().kind(), order, &format!("{:X}", entry.serial));
        Ok(credential)
    }

    async fn record_result(
        &self,
        Recorded { order, entry, .. }: Self::Intent,
        credential: Result<String, Fault>,
        _: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        if credential.is_err() {
            let access_token = self.token.for_store().access_token;
            let request = AbandonCredentialRequest {
                grant_id: or_empty(access_token.is_empty().then_some(&order.grant()?.id)),
                access_token,
                access: or_empty(order.target().access()),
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
        Ok(Bought { credential: credential?, order, expires_at: entry.not_after })
    }
}

#[expect(clippy::needless_pass_by_value, reason = "it is for `map_err`")]
pub(super) fn cannot_sign(error: anyhow::Error) -> Fault {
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
