use gatepass_model::{
    Invalid,
    ledger::{Credential, EntryKind, IssuedCertificate, Unfinished},
    sign_in::{Authentication, Profile},
    text::non_empty,
};

use super::{optional, or_empty, parse_all};
use crate::transactions::{
    close_attempt_request::Authenticated,
    {self as pb},
};

const KIND_PREFIX: &str = "ENTRY_KIND_";

impl From<EntryKind> for pb::EntryKind {
    fn from(kind: EntryKind) -> Self {
        Self::from_str_name(&format!("{KIND_PREFIX}{}", kind.label().to_ascii_uppercase()))
            .unwrap_or(Self::Unspecified)
    }
}

impl pb::LedgerEntry {
    /// Returns `None` unless it records an SSH certificate.
    pub fn ssh_serial(&self) -> Option<u64> {
        u64::from_str_radix(&self.serial, 16)
            .ok()
            .filter(|_| self.kind() == pb::EntryKind::SshIssued)
    }

    /// As the credential's own tools show it. For ssh that is in decimal.
    pub fn shown_serial(&self) -> String {
        self.ssh_serial().map_or_else(|| self.serial.clone(), |serial| serial.to_string())
    }
}

impl pb::EntryKind {
    /// There is none if it is unspecified.
    pub fn to_model(self) -> Option<EntryKind> {
        let label = self.as_str_name().strip_prefix(KIND_PREFIX)?;
        EntryKind::ALL.iter().copied().find(|kind| kind.label().eq_ignore_ascii_case(label))
    }
}

impl From<IssuedCertificate> for pb::IssuedCertificate {
    fn from(certificate: IssuedCertificate) -> Self {
        let IssuedCertificate { chain_pem, credential, ca, gateway_name, detail } = certificate;
        let Credential { serial, subject, not_before, not_after } = credential;
        Self {
            chain_pem,
            serial,
            subject,
            not_before,
            not_after,
            gateway_name,
            detail,
            ca: or_empty(ca),
        }
    }
}

impl From<pb::IssuedCertificate> for IssuedCertificate {
    fn from(message: pb::IssuedCertificate) -> Self {
        let pb::IssuedCertificate { serial, subject, not_before, not_after, .. } = message;
        Self {
            chain_pem: message.chain_pem,
            credential: Credential { serial, subject, not_before, not_after },
            ca: non_empty(message.ca),
            gateway_name: message.gateway_name,
            detail: message.detail,
        }
    }
}

impl From<Unfinished> for pb::UnfinishedRequest {
    fn from(Unfinished { ca, detail }: Unfinished) -> Self {
        Self { ca: or_empty(ca), detail }
    }
}

impl From<pb::UnfinishedRequest> for Unfinished {
    fn from(pb::UnfinishedRequest { ca, detail }: pb::UnfinishedRequest) -> Self {
        Self { ca: non_empty(ca), detail }
    }
}

impl From<Authentication> for Authenticated {
    fn from(how: Authentication) -> Self {
        let (grant_id, seal) = how.grant_seal.unzip();
        Self {
            grant_id: or_empty(grant_id),
            grant_seal: seal.unwrap_or_default(),
            detail: how.detail,
            acr: or_empty(how.acr),
            method: or_empty(how.method),
            entry_id: or_empty(how.entry_id),
            profile: Some(how.profile.into()),
            facts: Some(how.facts.into()),
            closed_clusters: how.closed_clusters.into_iter().map(Into::into).collect(),
            projects: how.projects.into_iter().map(Into::into).collect(),
            run_as: how.run_as.map(|entry| Box::new((*entry).into())),
        }
    }
}

impl TryFrom<Authenticated> for Authentication {
    type Error = Invalid;

    fn try_from(message: Authenticated) -> Result<Self, Invalid> {
        Ok(Self {
            grant_seal: optional(&message.grant_id)?.map(|id| (id, message.grant_seal)),
            method: optional(&message.method)?,
            acr: non_empty(message.acr),
            facts: message.facts.unwrap_or_default().into(),
            detail: message.detail,
            entry_id: non_empty(message.entry_id),
            profile: message.profile.map_or_else(Profile::default, Into::into),
            closed_clusters: parse_all(&message.closed_clusters)?,
            projects: parse_all(&message.projects)?,
            run_as: message.run_as.map(|entry| (*entry).try_into()).transpose()?.map(Box::new),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_entry_has_its_value_in_the_proto() {
        for &kind in EntryKind::ALL {
            assert_eq!(pb::EntryKind::from(kind).to_model(), Some(kind));
        }
    }
}
