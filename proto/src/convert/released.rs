//! The fields that earlier releases write and read. Nothing else knows of them.

use gatepass_model::{
    ClusterAccess, ClusterId, Invalid, Permission, Scope, Terms,
    gateway::{SshSettings, TermSettings},
    ledger::Unfinished,
    request::Purpose,
};

use super::{missing, or_empty, or_zero};
use crate::transactions::{self as pb, open_attempt_response::Opened};

impl pb::Scope {
    pub(super) fn released(scope: &Scope) -> Self {
        let clusters = scope.clone().only(|it| it.cluster().is_some()).names();
        let clusters = clusters.into_iter().filter(|name| name.contains(':')).collect();
        let mut message = Self { clusters, ..Self::default() };
        for (permission, flag) in message.flags() {
            *flag = scope.has(&permission);
        }
        message
    }

    pub(super) fn released_names(&mut self) -> String {
        let flagged = self.flags().into_iter().filter(|(_, flag)| **flag).map(|(it, _)| it);
        format!("{} {}", flagged.collect::<Scope>(), self.clusters.join(" "))
    }

    fn flags(&mut self) -> [(Permission, &mut bool); 6] {
        [
            (Permission::OPENID, &mut self.openid),
            (Permission::PROFILE, &mut self.profile),
            (Permission::EMAIL, &mut self.email),
            (Permission::X509, &mut self.getcert),
            (ClusterAccess::default_ssh().into(), &mut self.ssh),
            (Permission::RENEWAL, &mut self.offline_access),
        ]
    }
}

/// Earlier releases have one set of terms for all clusters, so a cluster that differs is left out.
/// They cannot confine, so a confined grant has no cluster there.
pub fn released_terms(terms: &Terms) -> String {
    let shared = terms.clusters.values().find(|cluster| cluster.ssh.is_some() && !terms.confined);
    let alike = terms.clusters.iter().filter(|(_, cluster)| Some(*cluster) == shared);
    let clusters: Vec<_> = alike.map(|(id, _)| id.clone()).collect();
    let settings = TermSettings {
        max_lifetime: terms.max_lifetime,
        proxy_limited: terms.proxy_limited,
        renewal_days: terms.renewal_days,
        ssh: SshSettings {
            enabled: clusters.iter().any(ClusterId::is_default),
            limits: shared.and_then(|cluster| cluster.ssh.clone()).unwrap_or_default(),
        },
        clusters,
        slurm: shared.is_some_and(|cluster| cluster.slurm),
        resources: Vec::new(),
    };
    serde_json::json!(settings).to_string()
}

/// A seal of an earlier release has only the JSON.
pub fn sealed_terms(terms: Option<pb::Terms>, json: &str) -> Result<Terms, Invalid> {
    let from_json = || serde_json::from_str::<TermSettings>(json).map_err(|_| missing("terms"));
    terms.map_or_else(|| Ok((&from_json()?).into()), TryInto::try_into)
}

impl From<pb::ApprovalRequest> for pb::DescribeResponse {
    fn from(request: pb::ApprovalRequest) -> Self {
        Self {
            consumer_key: request.consumer_key.clone(),
            lifetime_seconds: request.lifetime_seconds,
            purpose: request.purpose,
            callback: request.callback.clone(),
            authorization: request.authorization.clone(),
            request: Some(request),
            ..Self::default()
        }
    }
}

impl From<pb::ApprovalRequest> for pb::Approval {
    fn from(request: pb::ApprovalRequest) -> Self {
        Self {
            callback: request.callback.clone(),
            purpose: request.purpose,
            request: Some(request),
            ..Self::default()
        }
    }
}

impl From<&Purpose> for Opened {
    fn from(purpose: &Purpose) -> Self {
        Self {
            purpose: pb::Purpose::from(purpose).into(),
            consumer_key: or_empty(purpose.client().map(|client| &client.consumer_key)),
            lifetime_seconds: or_zero(purpose.lifetime()),
            scope: purpose.authorization().map(|it| it.scope.clone().into()),
            freshness: purpose.authorization().map(|it| it.freshness.into()),
            certificate_request: match purpose {
                Purpose::Oauth1(request) => request.der.clone(),
                Purpose::Oauth2(_) | Purpose::Account => Vec::new(),
            },
            ..Self::default()
        }
    }
}

impl Opened {
    /// Whether the store's record asks for the same. Its lifetime is a limit, and need not be.
    pub fn is_for(&self, purpose: &Purpose) -> bool {
        let asked = |it: Self| {
            (it.purpose, it.consumer_key, it.certificate_request, it.scope.map(Scope::from))
        };
        asked(self.clone()) == asked(purpose.into())
    }
}

impl pb::UnfinishedRequest {
    /// Joins the two fields in which a request may list them.
    pub fn join(requests: Vec<Self>, sentences: Vec<String>) -> Vec<Unfinished> {
        let sentences = sentences.into_iter().map(|detail| Unfinished { ca: None, detail });
        requests.into_iter().map(Into::into).chain(sentences).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_earlier_release_reads_the_same_terms_or_fewer() {
        let json =
            r#"{"renewal_days":3,"ssh":{"enabled":true,"force_command":"run"},"clusters":["a"]}"#;
        let mut terms = sealed_terms(None, json).unwrap();
        assert_eq!(terms.ssh(&ClusterId::default()).unwrap().force_command.as_deref(), Some("run"));
        assert_eq!(sealed_terms(None, &released_terms(&terms)).as_ref(), Ok(&terms));
        terms.clusters.get_mut(&ClusterId::default()).unwrap().slurm = true;
        assert_eq!(sealed_terms(None, &released_terms(&terms)).unwrap().clusters.len(), 1);
        terms.confined = true;
        assert_eq!(sealed_terms(None, &released_terms(&terms)).unwrap().clusters.len(), 0);
        assert_eq!(sealed_terms(Some(terms.clone().into()), ""), Ok(terms));
    }

    #[test]
    fn an_earlier_release_reads_and_writes_the_same_scope() {
        let scope = Scope::from_names("openid ssh slurm:a offline_access");
        assert_eq!(Scope::from(pb::Scope::released(&scope)), scope);
    }
}
