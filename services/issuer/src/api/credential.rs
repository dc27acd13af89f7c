//! A credential that the issuer signs itself, for an access token. Everything about it is known
//! beforehand, so the recorded intent is its whole ledger entry.

use gatepass_model::{
    ClusterAccess, ClusterId, Interface, Lifetime, Permission, Scope,
    grant::{Client, GrantError, SSH_SKEW},
    ledger::Unfinished,
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, required},
    issuer::{GetCredentialRequest, GetCredentialResponse},
    transactions::{AbandonCredentialRequest, RecordCredentialRequest, RecordCredentialResponse},
};
use gatepass_secrets::token::untagged;

use super::Tokens;
use crate::{
    identity::VerifiedUser,
    policy::{not_offered, refused_account},
    seals::SKEW,
    sequence::{Opening, Steps},
    signers::{Description, Recorded, Signer, log_signed},
};

pub(super) struct Purchase<'a> {
    service: &'a Tokens,
    client: Client,
    access_token: String,
    interface: Interface,
    cluster: Option<ClusterId>,
    public_key: String,
    lifetime: Option<Lifetime>,
}

pub(super) struct Intent {
    cluster: ClusterId,
    signer: Box<dyn Signer>,
    recorded: Recorded,
}

impl<'a> Purchase<'a> {
    pub fn new(service: &'a Tokens, request: GetCredentialRequest) -> Result<Self, Fault> {
        let interface: Interface = request.kind.parse()?;
        if !service.policy.features.clusters.accesses().any(|access| access.interface == interface)
        {
            return Err(not_offered(interface.credential().plural()));
        }
        Ok(Self {
            service,
            client: required("client", request.client)?,
            access_token: request.access_token,
            interface,
            cluster: optional(&request.cluster)?,
            public_key: request.public_key,
            lifetime: Lifetime::from_seconds(request.lifetime_seconds),
        })
    }

    /// What is asked for, if a token with this scope may have it.
    fn access(&self, scope: &Scope) -> Result<ClusterAccess, Fault> {
        let interface = self.interface;
        let held: Vec<_> = scope.clusters_by(interface).map(|id| &**id).collect();
        let cluster = match (&self.cluster, &held[..]) {
            (Some(named), _) => named.clone(),
            (None, [only]) => only.parse()?,
            (None, []) => {
                let message = format!("This token lacks the scope {interface} for any cluster.");
                return Err(Fault::new(Reason::ScopeMissing, message));
            }
            (None, _) => {
                let message = format!(
                    "This token is for several clusters. Send cluster, as one of: {}.",
                    held.join(", ")
                );
                return Err(Fault::invalid("cluster", message));
            }
        };
        let access = ClusterAccess { cluster, interface };
        if !held.contains(&&*access.cluster) {
            return Err(GrantError::Lacks(Permission::Cluster(access)).into());
        }
        Ok(access)
    }
}

#[tonic::async_trait]
impl Steps for Purchase<'_> {
    type Intent = Intent;
    type Signed = String;
    type Reply = GetCredentialResponse;

    const CALLS_OUT: bool = false;

    async fn record_intent(&self) -> Result<Opening<Intent, Self::Reply>, Fault> {
        let Tokens { policy, sequence, keys, seals, .. } = self.service;
        let (holder, gateway) = policy.holder(self.client.clone()).await?;
        let (grant, mut scope) = self.service.inspect(&self.access_token).await?;
        let grant_end = self.service.end_for(&grant, &holder)?;
        if self.cluster.is_none() && scope.clusters_by(self.interface).count() > 1 {
            // The gateway was not told of the clusters that the user has left since the last sweep.
            let (_, closed) = self.service.ask_directory(&grant, &scope).await?;
            scope = scope.without_clusters(&closed);
        }
        let access = self.access(&scope)?;

        let gateway = gateway.within(grant.approved_terms(), self.interface.credential())?;
        let signer = keys.clusters.signer(&access, &self.public_key).await?;
        let admitted = policy.admit(&grant, &gateway, &access).await?;
        let user = VerifiedUser::by_grant(&grant, &admitted.standing);
        if !signer.allows(user.name()) {
            return Err(refused_account(self.interface));
        }

        let terms = policy.terms_for(&grant, &gateway, signer.certified_key().as_deref())?;
        let Description { subject, ca, detail } = signer.describe(user.name(), &terms);
        let lifetime = admitted.lifetimes.grant(self.lifetime, terms.max_lifetime);
        let request = RecordCredentialRequest {
            holder: Some(holder.into()),
            access_token: untagged(&self.access_token).to_owned(),
            lifetime_seconds: lifetime.seconds(),
            kind: self.interface.to_string(),
            cluster: access.cluster.to_string(),
            account: user.name().to_string(),
            subject,
            ca,
            detail,
        };
        let entry = sequence.grants().record_credential(request).await?.into_inner();
        // What cannot be revoked must not outlive even a grant that does not renew.
        let end = grant_end.or((!self.interface.is_revocable()).then_some(grant.expires_at));
        if !is_within(&entry, lifetime, end, seals.clock.now()) {
            let what = format!(
                "Entry {} gave a credential a longer life than was asked for, so it was not signed. The hosts' clocks may be apart.",
                entry.entry_id
            );
            seals.alert("bad_seal", &what).await;
            return Err(Fault::unavailable(what));
        }
        let recorded = Recorded {
            user,
            _admitted: admitted,
            gateway: grant.gateway.consumer_key.clone(),
            terms,
            entry,
        };
        Ok(Opening::Recorded {
            intent: Intent { cluster: access.cluster, signer, recorded },
            attempt_id: None,
        })
    }

    async fn sign(
        &self,
        Intent { signer, recorded, .. }: &Intent,
        _: &mut Vec<Unfinished>,
    ) -> Result<String, Fault> {
        let credential = signer
            .sign(recorded)
            .await
            .map_err(|error| Fault::unavailable(format!("{error:#}")))?;
        signer.check(&credential, recorded).map_err(Fault::internal)?;
        let Recorded { user, gateway, entry, .. } = recorded;
        log_signed(
            self.interface.credential(),
            user.name(),
            gateway,
            &format!("{:X}", entry.serial),
        );
        Ok(credential)
    }

    async fn record_result(
        &self,
        Intent { cluster, recorded, .. }: Intent,
        credential: Result<String, Fault>,
        _: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        if credential.is_err() {
            let request = AbandonCredentialRequest {
                access_token: untagged(&self.access_token).to_owned(),
                access: ClusterAccess { cluster: cluster.clone(), interface: self.interface }
                    .to_string(),
                entry_id: recorded.entry.entry_id,
            };
            if let Err(status) = self.service.sequence.grants().abandon_credential(request).await {
                tracing::warn!(
                    entry = recorded.entry.entry_id,
                    error = status.message(),
                    "the ledger has a credential that was not signed"
                );
            }
        }
        Ok(GetCredentialResponse {
            credential: credential?,
            cluster: cluster.into(),
            username: recorded.user.name().to_string(),
            expires_at: recorded.entry.not_after,
        })
    }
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
