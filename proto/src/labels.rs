//! The words for enum values in the database, on pages, in exports and on the command line.

use std::{fmt, str::FromStr};

use crate::{Fault, Reason, registry::GatewayStatus, transactions::EntryKind};

impl Reason {
    /// For logs and metrics, such as `wrong_password`.
    pub fn label(self) -> String {
        match self {
            Self::Unspecified => "internal".to_owned(),
            reason => reason.as_str_name().trim_start_matches("REASON_").to_ascii_lowercase(),
        }
    }
}

macro_rules! labels {
    ($type:ident, $field:literal, $($variant:ident = $label:literal),+) => {
        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn label(self) -> &'static str {
                match self {
                    Self::Unspecified => "",
                    $(Self::$variant => $label),+
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.label())
            }
        }

        impl FromStr for $type {
            type Err = Fault;

            fn from_str(label: &str) -> Result<Self, Fault> {
                match label {
                    "" => Ok(Self::Unspecified),
                    $($label => Ok(Self::$variant),)+
                    _ => Err(Fault::invalid($field, format!("The {} must be one of: {}.", $field, [$($label),+].join(", ")))),
                }
            }
        }
    };
}

labels!(
    GatewayStatus,
    "status",
    Pending = "pending",
    Approved = "approved",
    Rejected = "rejected",
    Revoked = "revoked"
);
labels!(
    EntryKind,
    "kind",
    Issued = "issued",
    Denied = "denied",
    FailedSignIn = "failed_sign_in",
    Unfinished = "unfinished",
    StaffAction = "staff_action",
    Granted = "granted",
    GrantEnded = "grant_ended",
    SshIssued = "ssh_issued"
);
