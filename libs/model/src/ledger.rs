//! The append-only record of what happened.

use std::{fmt, net::IpAddr, str::FromStr};

use crate::{
    ClusterId, GrantId, Invalid, Username,
    gateway::GatewayRef,
    grant::{Profile, SignInFacts},
    labels::labelled_enum,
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
        /// A grant has lost a cluster, and the rest of it stands.
        GrantNarrowed = "grant_narrowed",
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

/// Whom an entry concerns, as far as that is known.
#[derive(Clone, Debug, Default)]
pub struct Parties {
    /// Absent unless it is known to be an account's, since people type passwords into that field.
    pub username: Option<Username>,
    pub user_address: Option<IpAddr>,
    pub method: Option<SignInMethod>,
    pub gateway: Option<GatewayRef>,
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

/// The way in which a user signed in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignInMethod {
    Password,
    /// At the OpenID Connect provider with this issuer URL.
    Provider(String),
}

impl fmt::Display for SignInMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Password => f.write_str("password"),
            Self::Provider(issuer) => write!(f, "oidc:{issuer}"),
        }
    }
}

impl FromStr for SignInMethod {
    type Err = Invalid;

    fn from_str(method: &str) -> Result<Self, Invalid> {
        match method.split_once(':') {
            None if method == "password" => Ok(Self::Password),
            Some(("oidc", issuer)) => Ok(Self::Provider(issuer.to_owned())),
            _ => Err(Invalid::new("method", "That way to sign in is not known.")),
        }
    }
}

/// How a user proved who they are.
#[derive(Clone, Debug, Default)]
pub struct Authentication {
    /// Absent only from an issuer of an earlier release.
    pub method: Option<SignInMethod>,
    /// The authentication context that a provider reported.
    pub acr: Option<String>,
    /// These three are from the directory, if the site has one.
    pub entry_id: Option<String>,
    pub profile: Profile,
    /// Those that were asked for, and whose groups the user is not in.
    pub closed_clusters: Vec<ClusterId>,
    pub facts: SignInFacts,
    /// The id and the seal of the grant that this sign-in makes, if the issuer seals.
    pub grant_seal: Option<(GrantId, Vec<u8>)>,
    /// A sentence for the ledger.
    pub detail: String,
}
