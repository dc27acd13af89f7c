//! Who may have a credential for a cluster, and on what terms.

use gatepass_config::Cluster;
use gatepass_model::{
    ClusterAccess, ClusterId, CredentialKind, Lifetime, Permission, Scope, SshTerms, Username,
    grant::{Grant, GrantError},
    personal::KeyBinding,
    sign_in::SignInFacts,
    text,
    time::DAY,
};
use gatepass_proto::{Fault, Reason};
use gatepass_ssh::UserKey;

use super::{Approval, Policy, Request, not_offered, standing::Account};
use crate::{directory::Entry, error::BackendError};

pub(crate) struct ClusterRequest {
    pub kind: CredentialKind,
    /// It may be left out if the token has only one cluster for this kind.
    pub cluster: Option<ClusterId>,
    /// As it was sent, for a kind that certifies a key.
    pub public_key: String,
    pub lifetime: Option<Lifetime>,
}

pub(crate) struct ClusterCredential {
    pub access: ClusterAccess,
    pub lifetime: Lifetime,
    pub not_after: Option<i64>,
    /// It is set for an SSH certificate.
    pub ssh: Option<(UserKey, SshTerms)>,
    /// The program through which an SSH certificate must start its commands.
    pub node: Option<String>,
}

impl Request for &ClusterRequest {
    type Allowed = ClusterCredential;

    async fn limit(self, approval: &Approval, policy: &Policy) -> Result<ClusterCredential, Fault> {
        let (grant, Approval { approver, terms, .. }) = (approval.grant()?, approval);
        let mut scope = grant.token_scope().clone();
        if self.cluster.is_none() && scope.clusters_by(self.kind).count() > 1 {
            // The gateway was not told of the clusters that the user has left since the last sweep.
            scope = policy.open_part(grant, &scope, approver).await?;
        }
        let access = self.access(&scope)?;
        let what = || format!("{} for the cluster {}", self.kind.plural(), access.cluster);
        let cluster =
            policy.features.clusters.get(&access.cluster).ok_or_else(|| not_offered(&what()))?;
        let lifetimes = cluster.lifetimes(self.kind).ok_or_else(|| not_offered(&what()))?;
        if !terms.allows(&access.clone().into()) {
            return Err(Fault::new(
                Reason::ScopeMissing,
                format!("Staff have not allowed this gateway {}.", what()),
            ));
        }
        let confinement = policy.features.clusters.check_confinement(
            &access,
            terms,
            grant.client.binding().is_none(),
        );
        confinement.map_err(|why| Fault::new(Reason::ScopeMissing, why))?;
        policy.check_use(cluster, &access, approval).await?;

        let mut lifetime = lifetimes.grant(self.lifetime, terms.max_lifetime);
        if grant.client.binding().is_some() && approval.renewal_end.is_none() {
            // Its certificates outlive it, so this is what holds it to the rules on long grants.
            lifetime = lifetime.within(Lifetime::from_seconds(DAY));
        }
        let ssh = (self.kind == CredentialKind::Ssh)
            .then(|| self.ssh(&access.cluster, grant, approval, policy));
        let ssh = ssh.transpose()?.map(|(key, ssh)| {
            let confinement = ssh.confinement.for_user(approval.account().name())?;
            Ok::<_, Fault>((key, SshTerms { confinement, ..ssh }))
        });
        // What cannot be revoked must not outlive even a grant that does not renew.
        let not_after =
            approval.renewal_end.or((!self.kind.is_revocable()).then_some(grant.expires_at));
        let node = cluster.node.clone();
        Ok(ClusterCredential { ssh: ssh.transpose()?, node, access, lifetime, not_after })
    }
}

impl ClusterRequest {
    /// What is asked for, if a token with this scope may have it.
    fn access(&self, scope: &Scope) -> Result<ClusterAccess, Fault> {
        let kind = self.kind;
        let held: Vec<_> = scope.clusters_by(kind).map(|id| &**id).collect();
        let cluster = match (&self.cluster, &held[..]) {
            (Some(named), _) => named.clone(),
            (None, [only]) => only.parse()?,
            (None, []) => {
                let message = format!("This token lacks the scope {kind} for any cluster.");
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
        let access = ClusterAccess { cluster, kind };
        if !held.contains(&&*access.cluster) {
            return Err(GrantError::Lacks(Permission::from(access)).into());
        }
        Ok(access)
    }

    fn ssh(
        &self,
        cluster: &ClusterId,
        grant: &Grant,
        approval: &Approval,
        policy: &Policy,
    ) -> Result<(UserKey, SshTerms), Fault> {
        let terms = approval.terms.ssh(cluster).ok_or(GrantError::TermsChanged)?;
        let key = user_key(&self.public_key)?;
        let Some(binding) = grant.client.binding() else { return Ok((key, terms.clone())) };
        if key.fingerprint() != binding.fingerprint {
            return Err(Fault::new(Reason::NotOffered, "This grant is tied to another key."));
        }
        policy.check_personal(grant, binding, key.is_security_key())?;
        let narrowed = approval.terms.clone().only_from(binding.source_network);
        Ok((key, narrowed.ssh(cluster).ok_or_else(outside_networks)?.clone()))
    }
}

impl Policy {
    /// Staff may have made these rules since the grant was approved.
    pub(super) fn check_personal(
        &self,
        grant: &Grant,
        binding: &KeyBinding,
        is_security_key: bool,
    ) -> Result<(), Fault> {
        let rules = self.features.personal.as_ref();
        if rules.is_some_and(|it| it.require_security_key) && !is_security_key {
            return Err(Fault::new(
                Reason::GrantInvalid,
                "This site now needs a FIDO key for a personal grant.",
            ));
        }
        let needs_network =
            rules.is_none_or(|it| it.needs_network(grant.expires_at - grant.created_at));
        if needs_network && binding.source_network.is_none() {
            Err(outside_networks())
        } else {
            Ok(())
        }
    }

    /// The cluster's own rules on who may use it.
    pub(super) async fn check_use(
        &self,
        cluster: &Cluster,
        access: &ClusterAccess,
        approval: &Approval,
    ) -> Result<(), Fault> {
        check_accounts(cluster, access.kind, approval)?;
        self.check_group(&approval.approver, &access.cluster).await?;
        if cluster.require_two_factors && !approval.grant()?.sign_in.has_two_factors() {
            let message = format!(
                "The cluster {} needs two factors, and this grant was approved with one. The user must approve a new request.",
                access.cluster
            );
            return Err(Fault::new(Reason::ScopeMissing, message));
        }
        Ok(())
    }

    async fn check_group(&self, account: &Account, id: &ClusterId) -> Result<(), Fault> {
        match self.is_in_group(account, id).await? {
            Some(true) => Ok(()),
            Some(false) => Err(Fault::new(
                Reason::ScopeMissing,
                format!("This user is not in the group of the cluster {id}."),
            )),
            None => {
                Err(BackendError::SiteFault(format!("the group of {id} cannot be read")).into())
            }
        }
    }

    /// Those of the scope's clusters that need a stronger sign-in than this.
    pub fn lacking_a_factor(&self, sign_in: &SignInFacts, scope: &Scope) -> Vec<ClusterId> {
        let is_lacking = |id: &ClusterId| {
            !sign_in.has_two_factors() && self.features.clusters.requires_two_factors(id)
        };
        scope.reached_clusters().into_iter().filter(is_lacking).collect()
    }

    /// Those, and the scope's clusters whose groups the user is not in. One whose group cannot be read
    /// is not among them, since that is the site's fault. Its credentials are still refused.
    pub async fn closed_clusters(
        &self,
        account: &Account,
        sign_in: &SignInFacts,
        scope: &Scope,
    ) -> Result<Vec<ClusterId>, Fault> {
        let mut closed = self.lacking_a_factor(sign_in, scope);
        for id in scope.reached_clusters() {
            if !closed.contains(&id) && self.is_in_group(account, &id).await? == Some(false) {
                closed.push(id);
            }
        }
        Ok(closed)
    }

    async fn is_in_group(&self, account: &Account, id: &ClusterId) -> Result<Option<bool>, Fault> {
        match (self.features.clusters.group_of(id), self.directory.as_ref().zip(account.entry())) {
            (None, _) => Ok(Some(true)),
            (Some(group), Some((directory, entry))) => Ok(directory.is_in(entry, group).await?),
            (Some(_), None) => Ok(None),
        }
    }
}

fn outside_networks() -> Fault {
    Fault::new(
        Reason::GrantInvalid,
        "This grant no longer meets the site's rules on source networks.",
    )
}

pub(super) fn user_key(sent: &str) -> Result<UserKey, Fault> {
    UserKey::find(sent).map_err(|error| Fault::invalid("public_key", text::sentence(error)))
}

/// A person whom the cluster refuses does not get in by a shared account either.
pub(super) fn check_accounts(
    cluster: &Cluster,
    kind: CredentialKind,
    Approval { approver, run_as, .. }: &Approval,
) -> Result<(), Fault> {
    let is_barred = |account: &Account| {
        // `root` is still root with a suffix.
        let in_directory = account.entry().and_then(Entry::name);
        refuses(cluster, kind, account.name())
            || in_directory.is_some_and(|name| is_refused(cluster, &name))
    };
    if run_as.iter().chain([approver]).any(is_barred) {
        let message = format!("This account cannot have {}.", kind.plural());
        return Err(Fault::new(Reason::NotOffered, message));
    }
    Ok(())
}

fn refuses(cluster: &Cluster, kind: CredentialKind, username: &Username) -> bool {
    // Slurm's own user can act as anyone. Slurm also takes a name such as `0` for a user's number.
    let is_number =
        username.trim_start_matches(['+', '-']).bytes().all(|byte| byte.is_ascii_digit());
    let can_be_anyone =
        kind == CredentialKind::Slurm && (is_number || username.folded() == "slurm");
    can_be_anyone || is_refused(cluster, username)
}

fn is_refused(cluster: &Cluster, username: &Username) -> bool {
    let mut refused = cluster.refuse.iter().map(|name| name.trim()).chain(["root"]);
    // OpenSSH reads commas and wildcards in a principal as more than one name.
    !text::is_account_name(username) || refused.any(|name| name.to_lowercase() == username.folded())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_is_one_plain_name_that_is_not_refused() {
        let cluster = Cluster { refuse: vec![" Backup ".to_owned()], ..Cluster::default() };
        let refused = |name: &str| refuses(&cluster, CredentialKind::Ssh, &name.parse().unwrap());
        assert_eq!(["alice", "Alice", "a.b-c_d@x.edu", "rooted"].map(refused), [false; 4]);
        for name in ["root", "ROOT", "backup", "alice,root", "*", "al?ce", "a b", &"a".repeat(65)] {
            assert!(refused(name), "{name}");
        }
    }

    #[test]
    fn no_slurm_token_names_an_account_that_can_be_anyone() {
        let refused = |name: &str| {
            refuses(&Cluster::default(), CredentialKind::Slurm, &name.parse().unwrap())
        };
        assert_eq!(["alice", "slurm2", "0a"].map(refused), [false; 3]);
        assert_eq!(["slurm", "Slurm", "0", "+0", "-0", "64030"].map(refused), [true; 6]);
    }
}
