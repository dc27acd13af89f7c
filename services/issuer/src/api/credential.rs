//! A credential that the issuer signs itself, for an access token. Everything about it is known
//! beforehand, so the recorded intent is its whole ledger entry.

use gatepass_model::{
    ClusterAccess, ClusterId, Interface, Lifetime, Permission, Scope,
    grant::{Client, Grant, GrantError},
    ledger::Unfinished,
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, required},
    issuer::{GetCredentialRequest, GetCredentialResponse},
    transactions::{InspectRequest, RecordCredentialRequest},
};

use super::Tokens;
use crate::{
    identity::VerifiedUser,
    policy::{not_offered, refused_account},
    sequence::{Opening, Steps},
    signers::{Description, Recorded, Signer},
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
        let Tokens { policy, sequence, keys, .. } = self.service;
        let (holder, gateway) = policy.holder(self.client.clone()).await?;
        let inspect =
            InspectRequest { access_token: self.access_token.clone(), code: String::new() };
        let inspected = sequence.grants().inspect(inspect).await?.into_inner();
        let grant: Grant = required("grant", inspected.grant).map_err(Fault::internal)?;
        grant.check_held_by(&holder.client)?;
        let mut scope: Scope = required("scope", inspected.scope).map_err(Fault::internal)?;
        if self.cluster.is_none() && scope.clusters_by(self.interface).count() > 1 {
            // The gateway was not told of the clusters that the user has left since the last sweep.
            let closed = self.service.ask_directory(&grant, &scope).await?;
            scope = scope.without_clusters(&closed);
        }
        let access = self.access(&scope)?;

        let signer = keys.clusters.signer(&access, &self.public_key)?;
        let user = VerifiedUser::by_grant(&grant);
        if !signer.allows(user.name()) {
            return Err(refused_account(self.interface));
        }
        let admitted = policy.admit(&grant, &gateway, &access).await?;

        let terms = policy.terms_for(&grant, &gateway, signer.certified_key().as_deref())?;
        let Description { subject, ca, detail } = signer.describe(user.name(), &terms);
        let request = RecordCredentialRequest {
            holder: Some(holder.into()),
            access_token: self.access_token.clone(),
            lifetime_seconds: admitted.lifetimes.grant(self.lifetime, terms.max_lifetime).seconds(),
            kind: self.interface.to_string(),
            cluster: access.cluster.to_string(),
            subject,
            ca,
            detail,
        };
        let entry = sequence.grants().record_credential(request).await?.into_inner();
        let recorded = Recorded {
            user,
            _admitted: admitted,
            gateway: grant.gateway.consumer_key,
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
        let credential = signer.sign(recorded).await.map_err(Fault::internal)?;
        signer.check(&credential, recorded).map_err(Fault::internal)?;
        Ok(credential)
    }

    async fn record_result(
        &self,
        Intent { cluster, recorded, .. }: Intent,
        credential: Result<String, Fault>,
        _: Vec<Unfinished>,
    ) -> Result<Self::Reply, Fault> {
        Ok(GetCredentialResponse {
            credential: credential?,
            cluster: cluster.into(),
            username: recorded.user.name().to_string(),
            expires_at: recorded.entry.not_after,
        })
    }
}
