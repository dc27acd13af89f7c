//! Who may have a token for storage or an API, and the login that such a service may trade it for.

use std::net::IpAddr;

use gatepass_config::{Profile, Resource};
use gatepass_model::{
    ClusterAccess, CredentialKind, Lifetime, Permission, ResourceId, Scope, SshTerms, address,
    oauth2::TokenSecret, personal::KeyBinding, time::MINUTE,
};
use gatepass_proto::{Fault, Reason};
use gatepass_ssh::{key_proof, sshsig};

use super::{
    Approval, ClusterCredential, Policy, Request,
    clusters::{check_account, user_key},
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
            proof.check(binding, &issuer, policy.clock.now())?;
        }
        check_account(
            &gatepass_config::Cluster::default(),
            CredentialKind::Jwt,
            &approval.account,
        )?;
        // The site may have taken paths away since the approval. Those that it has added do not count.
        let name = approval.account.name();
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
        let asked: Scope = resource
            .read(&self.id, &self.scope)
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
}

impl KeyProof {
    fn check(&self, binding: &KeyBinding, issuer: &str, now: i64) -> Result<(), Fault> {
        let message = key_proof::message(issuer, &self.token, self.time);
        if now.abs_diff(self.time) > PROOF_LIFE.unsigned_abs()
            || !sshsig::is_signed_by(
                &binding.fingerprint,
                key_proof::NAMESPACE,
                &message,
                &self.signature,
            )
        {
            let rule =
                "A personal grant gets a token only with a fresh key_proof, signed by its own key.";
            return Err(Fault::invalid("key_proof", rule));
        }
        match binding.source_network {
            Some(network) if !network.contains(&self.address.to_canonical()) => Err(Fault::new(
                Reason::NotOffered,
                format!("This grant works only from {network}."),
            )),
            _ => Ok(()),
        }
    }
}

impl Request for &LoginRequest {
    type Allowed = ClusterCredential;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<ClusterCredential, Fault> {
        let (grant, resource) = (approval.grant()?, policy.resource(&self.id, approval)?);
        let sign = resource.sign.as_ref().ok_or_else(no_logins)?;
        let access = ClusterAccess { cluster: sign.cluster.clone(), kind: CredentialKind::Ssh };
        let cluster = policy.features.clusters.get(&access.cluster).ok_or_else(no_logins)?;
        policy.check_use(cluster, &access, approval).await?;
        let terms = SshTerms { source_address: Some(sign.from.join(",")), ..SshTerms::default() };
        Ok(ClusterCredential {
            access,
            lifetime: Lifetime::from_minutes(sign.minutes).within(approval.terms.max_lifetime),
            not_after: Some(approval.renewal_end.unwrap_or(grant.expires_at)),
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
