//! The ways to ask for a credential that the issuer signs itself. They differ only in what is shown.

use gatepass_model::{
    ClusterAccess, ClusterId, CredentialKind, Lifetime, ResourceId, address,
    client::AuthenticatedClient,
    grant::GrantError,
    oauth2::{AccessToken, RefreshToken},
};
use gatepass_proto::{
    Fault, Reason,
    convert::{optional, or_empty, required},
    issuer::{self as pb, exchange_request::Subject},
};

use super::{
    Tokens,
    credential::{Bought, cannot_sign},
};
use crate::{
    policy::{ClusterRequest, KeyProof, LoginRequest, ResourceRequest, not_offered},
    seals::Presented,
    signers::{Signable, key_rings::Target, resources::SignedToken},
};

impl Tokens {
    pub(super) async fn exchange(
        &self,
        request: pb::ExchangeRequest,
    ) -> Result<pb::ExchangeResponse, Fault> {
        let client: AuthenticatedClient = required("client", request.client)?;
        let (access_token, refresh_token);
        let (token, secret) = match required("subject", request.subject)? {
            Subject::AccessToken(given) => {
                access_token = AccessToken::parse(&given);
                (Presented::AccessToken(&access_token), &access_token.secret)
            }
            Subject::RefreshToken(given) => {
                refresh_token = RefreshToken::parse(&given);
                (Presented::RefreshToken(&refresh_token), &refresh_token.secret)
            }
        };
        let lifetime = Lifetime::from_seconds(request.lifetime_seconds);
        if let Some(id) = optional(&request.resource)? {
            let proof = KeyProof {
                signature: request.key_proof,
                time: request.key_proof_time,
                token: secret.clone(),
                address: client.address,
            };
            let wanted = ResourceRequest { id, scope: request.scope, lifetime, proof: Some(proof) };
            let bought = self.buy(client, token, &wanted).await?;
            return Ok(self.reply(bought.order.scope.for_client(), bought));
        }
        let (kind, cluster) = read_scope(&request.scope)?;
        let wanted = self.cluster_request(kind, cluster, request.public_key, lifetime)?;
        let bought = self.buy(client, token, &wanted).await?;
        // With no nonce, the edge could keep this signature and show it again.
        let (clusters_key, clusters_signature) = match &*request.nonce {
            "" => Default::default(),
            nonce => self.keys.sign_clusters(bought.order.grant()?, token, nonce)?,
        };
        let reply = self.reply(bought.order.access.to_string(), bought);
        Ok(pb::ExchangeResponse { clusters_key, clusters_signature, ..reply })
    }

    pub(super) async fn get_credential(
        &self,
        request: pb::GetCredentialRequest,
    ) -> Result<pb::GetCredentialResponse, Fault> {
        let (kind, cluster) = (request.kind.parse()?, optional(&request.cluster)?);
        let lifetime = Lifetime::from_seconds(request.lifetime_seconds);
        let wanted = self.cluster_request(kind, cluster, request.public_key, lifetime)?;
        let (client, token) =
            (required("client", request.client)?, AccessToken::parse(&request.access_token));
        let Bought { credential, order, expires_at } =
            self.buy(client, Presented::AccessToken(&token), &wanted).await?;
        let (cluster, username) = (order.access.cluster.to_string(), order.account().to_string());
        Ok(pb::GetCredentialResponse { credential, cluster, username, expires_at })
    }

    pub(super) async fn sign_for_resource(
        &self,
        request: pb::SignForResourceRequest,
    ) -> Result<pb::SignForResourceResponse, Fault> {
        let (id, address) = (request.resource.parse()?, address::parse(&request.address)?);
        self.policy.check_login_address(&id, address)?;
        let token = self.verify(&id, &request.token)?.ok_or(GrantError::Unknown)?;
        // The ledger names the grant's own client, at the service's address.
        let client =
            AuthenticatedClient { consumer_key: token.client().clone(), address, assertion: None };
        let wanted = LoginRequest { id, public_key: request.public_key };
        let bought = self.buy(client, Presented::ResourceToken(&token), &wanted).await?;
        Ok(pb::SignForResourceResponse { certificate: bought.credential })
    }

    /// Returns `None` unless it is a live token of this resource.
    pub(super) fn verify(
        &self,
        id: &ResourceId,
        token: &str,
    ) -> Result<Option<SignedToken>, Fault> {
        let keys = self.keys.rings.ring(&Target::Resource(id.clone())).map_err(cannot_sign)?;
        Ok(SignedToken::verify(
            token,
            keys,
            &self.policy.features.issuer_of(id),
            self.seals.clock.now(),
        ))
    }

    fn cluster_request(
        &self,
        kind: CredentialKind,
        cluster: Option<ClusterId>,
        public_key: String,
        lifetime: Option<Lifetime>,
    ) -> Result<ClusterRequest, Fault> {
        if !self.policy.features.clusters.accesses().any(|access| access.kind == kind) {
            return Err(not_offered(kind.plural()));
        }
        Ok(ClusterRequest { kind, cluster, public_key, lifetime })
    }

    fn reply<A: Signable>(
        &self,
        scope: String,
        Bought { credential, order, expires_at }: Bought<A>,
    ) -> pb::ExchangeResponse {
        let (target, now) = (order.target(), self.seals.clock.now());
        let seconds_to = |time: i64| u32::try_from(time - now).unwrap_or(0);
        pb::ExchangeResponse {
            credential,
            kind: target.kind().to_string(),
            cluster: or_empty(target.access().map(|access| &access.cluster)),
            username: order.account().to_string(),
            expires_at,
            expires_in: seconds_to(expires_at),
            scope,
            refresh_expires_in: order.renewal_end().map_or(0, seconds_to),
            ..Default::default()
        }
    }
}

/// The cluster may be left out, as at `/sshcert` and `/slurmtoken`.
fn read_scope(scope: &str) -> Result<(CredentialKind, Option<ClusterId>), Fault> {
    match scope.trim() {
        "" => Ok((CredentialKind::Ssh, None)),
        "slurm" => Ok((CredentialKind::Slurm, None)),
        name => name.parse().map(|ClusterAccess { cluster, kind }| (kind, Some(cluster))).map_err(|_| {
            let rule = "An exchange gives one credential. Send scope as ssh:ID or slurm:ID, or send resource.";
            Fault::new(Reason::ScopeMissing, rule)
        }),
    }
}
