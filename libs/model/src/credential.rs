//! The kinds of credential.

use std::{fmt, str::FromStr};

use crate::{ClusterId, Invalid, labels::labelled_enum, ledger::EntryKind};

labelled_enum! {
    pub enum CredentialKind as "kind" {
        X509 = "x509",
        Ssh = "ssh",
        Slurm = "slurm",
        Jwt = "jwt",
    }
}

impl CredentialKind {
    /// Those that the issuer signs itself, with a key for each cluster.
    pub const FOR_CLUSTERS: [Self; 2] = [Self::Ssh, Self::Slurm];

    pub fn in_words(self) -> &'static str {
        match self {
            Self::X509 => "X.509",
            Self::Ssh => "SSH",
            Self::Slurm => "Slurm",
            Self::Jwt => "Storage or API",
        }
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::X509 => "X.509 certificates",
            Self::Ssh => "SSH certificates",
            Self::Slurm => "Slurm tokens",
            Self::Jwt => "tokens for storage or APIs",
        }
    }

    pub fn entry_kind(self) -> EntryKind {
        match self {
            Self::X509 => EntryKind::Issued,
            Self::Ssh => EntryKind::SshIssued,
            Self::Slurm => EntryKind::SlurmIssued,
            Self::Jwt => EntryKind::JwtIssued,
        }
    }

    /// The kinds of ledger entry that record a credential.
    pub fn entry_kinds() -> Vec<EntryKind> {
        Self::ALL.iter().map(|kind| kind.entry_kind()).collect()
    }

    pub fn recorded_as(entry: EntryKind) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.entry_kind() == entry)
    }

    /// Whether its credentials go on the revocation list when their grant ends.
    pub fn is_revocable(self) -> bool {
        self == Self::Ssh
    }
}

/// One kind of credential for one cluster.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClusterAccess {
    pub cluster: ClusterId,
    pub kind: CredentialKind,
}

impl ClusterAccess {
    /// What the scope `ssh` means.
    pub fn default_ssh() -> Self {
        Self { cluster: ClusterId::default(), kind: CredentialKind::Ssh }
    }
}

/// As a name in a scope, such as `ssh:alpine`.
impl fmt::Display for ClusterAccess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { cluster, kind: CredentialKind::Ssh } if cluster.is_default() => {
                f.write_str("ssh")
            }
            Self { cluster, kind } => write!(f, "{kind}:{cluster}"),
        }
    }
}

impl FromStr for ClusterAccess {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        match name.split_once(':') {
            Some((kind, cluster))
                if kind.parse().is_ok_and(|kind| CredentialKind::FOR_CLUSTERS.contains(&kind)) =>
            {
                Ok(Self { kind: kind.parse()?, cluster: cluster.parse()? })
            }
            None if name == "ssh" => Ok(Self::default_ssh()),
            _ => Err(Invalid::new("scope", "That scope names no cluster.")),
        }
    }
}

/// Picks credentials, and the grants that can get them. A part that is not set matches all.
#[derive(Clone, Debug, Default)]
pub struct CredentialFilter {
    pub cluster: Option<ClusterId>,
    pub kind: Option<CredentialKind>,
}
