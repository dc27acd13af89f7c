//! The append-only record of what happened.

use std::net::IpAddr;

use crate::{
    ClusterId, ConsumerKey, GrantId, Username, labels::labelled_enum, sign_in::SignInMethod,
};

labelled_enum! {
    pub enum EntryKind as "kind" {
        Issued = "issued",
        Denied = "denied",
        FailedSignIn = "failed_sign_in",
        /// A CA may have signed a certificate that no gateway can collect.
        Unfinished = "unfinished",
        StaffAction = "staff_action",
        Granted = "granted",
        GrantEnded = "grant_ended",
        SshIssued = "ssh_issued",
        SlurmIssued = "slurm_issued",
        JwtIssued = "jwt_issued",
        /// A grant has lost a cluster, and the rest of it stands.
        GrantNarrowed = "grant_narrowed",
        /// The clusters' nodes were told to stop a grant's jobs.
        StopJobs = "stop_jobs",
    }
}

/// An entry on its way to the ledger.
#[derive(Clone, Debug)]
pub struct Entry {
    pub at: i64,
    pub kind: EntryKind,
    pub parties: Parties,
    /// The member of staff who acted.
    pub actor: Option<String>,
    pub ca: Option<String>,
    pub cluster: Option<ClusterId>,
    pub credential: Option<Credential>,
    /// A sentence for people. No program should have to read it.
    pub detail: String,
}

impl Entry {
    pub fn new(at: i64, kind: EntryKind, parties: Parties, detail: impl Into<String>) -> Self {
        Self {
            at,
            kind,
            parties,
            actor: None,
            ca: None,
            cluster: None,
            credential: None,
            detail: detail.into(),
        }
    }
}

/// A client as a record names it. The name is the one that it had at the time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientRef {
    pub consumer_key: ConsumerKey,
    pub name: String,
}

/// Whom an entry concerns, as far as that is known.
#[derive(Clone, Debug, Default)]
pub struct Parties {
    /// Absent unless it is known to be an account's, since people type passwords into that field.
    pub username: Option<Username>,
    /// The shared account that they act as, in lower case.
    pub run_as: Option<Username>,
    pub user_address: Option<IpAddr>,
    pub method: Option<SignInMethod>,
    pub gateway: Option<ClientRef>,
    pub gateway_address: Option<IpAddr>,
    pub grant: Option<GrantId>,
}

/// What the ledger keeps of a credential.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    /// In hexadecimal.
    pub serial: String,
    /// For an SSH certificate, the fingerprint of its key.
    pub subject: String,
    pub not_before: i64,
    pub not_after: i64,
}

/// An X.509 certificate that a CA has signed, and the issuer has checked.
#[derive(Clone, Debug)]
pub struct IssuedCertificate {
    /// Leaf first.
    pub chain_pem: String,
    pub credential: Credential,
    pub ca: Option<String>,
    /// As the registry gave it to the issuer, and not as the edge did.
    pub gateway_name: String,
    pub detail: String,
}

/// A CA was sent a request and may have signed it, but no good certificate came back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unfinished {
    pub ca: Option<String>,
    pub detail: String,
}
