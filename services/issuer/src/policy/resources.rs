//! Who may have a token for storage or an API, and the login that such a service may trade it for.

use std::net::IpAddr;

use gatepass_config::{Cluster, Profile, Resource, Sign};
use gatepass_model::{
    ClusterAccess, CredentialKind, Lifetime, Permission, ResourceId, Scope, SshTerms, address,
    grant::GrantError, oauth2::TokenSecret, personal::KeyBinding, time::MINUTE,
};
use gatepass_proto::{Fault, Reason};
use gatepass_ssh::{key_proof, sshsig};

use super::{
    Approval, ClusterCredential, Policy, Request,
    clusters::{check_accounts, user_key},
    not_offered,
};

/// A FIDO key may wait this long for its touch.
const PROOF_LIFE: i64 = 2 * MINUTE;

pub(crate) struct ResourceRequest {
    pub id: ResourceId,
    /// In the service's own names. If it is empty, it asks for all that the grant has.
    pub scope: String,
    pub lifetime: Option<Lifetime>,
    /// It is `None` where nothing is to be signed.
    pub proof: Option<KeyProof>,
}

/// What a computer must show. A gateway has proved who it is already.
pub(crate) struct KeyProof {
    pub signature: String,
    pub time: i64,
    pub token: TokenSecret,
    pub address: IpAddr,
}

pub(crate) struct ResourceToken {
    pub id: ResourceId,
    pub issuer: String,
    pub audience: String,
    pub profile: Profile,
    pub scope: Scope,
    pub lifetime: Lifetime,
    pub not_after: i64,
}

/// A service asks for an SSH certificate with one of its tokens.
pub(crate) struct LoginRequest {
    pub id: ResourceId,
    pub public_key: String,
}

impl Request for &ResourceRequest {
    type Allowed = ResourceToken;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<ResourceToken, Fault> {
        let (grant, resource) = (approval.grant()?, policy.resource(&self.id, approval)?);
        let issuer = policy.features.issuer_of(&self.id);
        if let (Some(binding), Some(proof)) = (grant.client.binding(), &self.proof) {
            self.check_proof(proof, binding, &issuer, policy)?;
            policy.check_personal(grant, binding, sshsig::is_by_security_key(&proof.signature))?;
        }
        // The service may pool its logins by user name, so its token alone could reach the cluster.
        if let Some(sign) = &resource.sign {
            policy.login_cluster(sign, approval).await?;
        }
        check_accounts(&Cluster::default(), CredentialKind::Jwt, approval)?;
        // The site may have taken paths away since the approval. Those that it has added do not count.
        let name = approval.account().name();
        let offered = resource.offered.clone().for_user(name);
        let approved = grant.token_scope().clone().for_user(name);
        let held: Scope = approved.iter().flat_map(|each| offered.part_of(each)).collect();
        Ok(ResourceToken {
            scope: self.narrowed(resource, held, name)?,
            id: self.id.clone(),
            issuer,
            audience: resource.audience.clone(),
            profile: resource.profile,
            lifetime: resource.lifetimes().grant(self.lifetime, approval.terms.max_lifetime),
            not_after: approval.renewal_end.unwrap_or(grant.expires_at),
        })
    }
}

impl ResourceRequest {
    fn narrowed(&self, resource: &Resource, held: Scope, user: &str) -> Result<Scope, Fault> {
        let refuse = |why| Fault::new(Reason::ScopeMissing, why);
        if held.is_empty() {
            return Err(refuse(format!("This grant has nothing of the resource {}.", self.id)));
        }
        let wider =
            || refuse(format!("For this resource, the grant has only: {}.", held.for_client()));
        // Many clients repeat the scope that they first asked for.
        let is_known = |name: &str| {
            resource.knows(name) || name.parse().is_ok_and(|it: Permission| it.service().is_none())
        };
        if !self.scope.split_whitespace().all(is_known) {
            return Err(wider());
        }
        // A token that has been issued is not held to the limit, and nor is a repeated scope.
        let spare = if self.proof.is_some() { held.iter().count() } else { usize::MAX };
        let asked: Scope = resource
            .read(&self.id, &self.scope, spare)
            .map_err(|why| refuse(why.message))?
            .into_iter()
            .collect();
        if asked.is_empty() {
            return Ok(held);
        }
        let mut scope = Scope::default();
        for each in asked.for_user(user).iter() {
            // With no path, it asks for every path that the grant has.
            let parts: Vec<_> =
                held.part_of(each).filter(|it| each.path.is_none() || it == each).collect();
            if parts.is_empty() {
                return Err(wider());
            }
            scope.extend(parts);
        }
        if scope.is_empty() { Err(wider()) } else { Ok(scope) }
    }

    fn check_proof(
        &self,
        proof: &KeyProof,
        binding: &KeyBinding,
        issuer: &str,
        policy: &Policy,
    ) -> Result<(), Fault> {
        let KeyProof { signature, time, token, address } = proof;
        let lifetime = self.lifetime.map_or(0, Lifetime::seconds);
        let message = key_proof::message(issuer, token, *time, &self.scope, lifetime);
        if policy.clock.now().abs_diff(*time) > PROOF_LIFE.unsigned_abs()
            || !sshsig::is_signed_by(
                &binding.fingerprint,
                key_proof::NAMESPACE,
                &message,
                signature,
            )
        {
            let rule =
                "A personal grant gets a token only with a fresh key_proof, signed by its own key.";
            return Err(Fault::invalid("key_proof", rule));
        }
        let own = binding.source_network.map(|network| network.to_string());
        let sites = policy.features.personal.as_ref().and_then(|it| it.source_address.as_deref());
        for networks in own.as_deref().into_iter().chain(sites) {
            if !networks.split(',').any(|network| address::is_in(*address, network)) {
                let message = format!("This grant works only from {networks}.");
                return Err(Fault::new(Reason::NotOffered, message));
            }
        }
        Ok(())
    }
}

impl Request for &LoginRequest {
    type Allowed = ClusterCredential;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<ClusterCredential, Fault> {
        let (grant, resource) = (approval.grant()?, policy.resource(&self.id, approval)?);
        let sign = resource.sign.as_ref().ok_or_else(no_logins)?;
        let (access, cluster) = policy.login_cluster(sign, approval).await?;
        let end = approval.renewal_end.unwrap_or(grant.expires_at);
        // The store cuts a certificate short only for a grant that renews.
        let lifetime = Lifetime::from_minutes(sign.minutes).within(approval.terms.max_lifetime);
        let lifetime =
            lifetime.ending_by(Some(end), policy.clock.now()).ok_or(GrantError::Unknown)?;
        let terms = SshTerms { source_address: Some(sign.from.join(",")), ..SshTerms::default() };
        Ok(ClusterCredential {
            access,
            lifetime,
            not_after: Some(end),
            ssh: Some((user_key(&self.public_key)?, terms)),
            node: cluster.node.clone(),
        })
    }
}

impl Policy {
    /// It is asked before the token is even read.
    pub fn check_login_address(&self, id: &ResourceId, from: IpAddr) -> Result<(), Fault> {
        let sign = self
            .features
            .resources
            .get(id)
            .and_then(|it| it.sign.as_ref())
            .ok_or_else(no_logins)?;
        if sign.from.iter().any(|network| address::is_in(from, network)) {
            return Ok(());
        }
        Err(Fault::new(
            Reason::NotOffered,
            format!("The address {from} may not ask for this resource's logins."),
        ))
    }

    /// Passes only if the cluster's own rules let this user in.
    async fn login_cluster(
        &self,
        sign: &Sign,
        approval: &Approval,
    ) -> Result<(ClusterAccess, &Cluster), Fault> {
        let access = ClusterAccess { cluster: sign.cluster.clone(), kind: CredentialKind::Ssh };
        let cluster = self.features.clusters.get(&access.cluster).ok_or_else(no_logins)?;
        self.check_use(cluster, &access, approval).await?;
        Ok((access, cluster))
    }

    fn resource(&self, id: &ResourceId, approval: &Approval) -> Result<&Resource, Fault> {
        let grant = approval.grant()?;
        let allowed =
            self.features.check_resource(id, &approval.terms, grant.client.binding().is_none());
        allowed.map_err(|why| Fault::new(Reason::ScopeMissing, why))?;
        let resource =
            self.features.resources.get(id).ok_or_else(|| not_offered("that resource"))?;
        // The site may have let the service log in since the approval.
        match resource.login(id) {
            Some(login) if !grant.scope.has(&login) => {
                let why =
                    format!("The resource {id} logs in as the user, who has not approved that.");
                Err(Fault::new(Reason::ScopeMissing, why))
            }
            _ => Ok(resource),
        }
    }
}

fn no_logins() -> Fault {
    not_offered("logins for this resource")
}
