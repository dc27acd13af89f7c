//! Gateways, and what staff decide about them.

mod change;
pub mod checks;
mod redirect;
mod request;
mod settings;
mod status;
mod terms;

use change::Change;
pub(crate) use redirect::is_loopback_uri;
pub use request::{DETAILS, Typed, label_of};
pub use settings::{GatewaySettings, Input, Pkce, SETTINGS, Setting, SettingsEdit};
pub use status::{Decision, GatewayStatus};
pub use terms::{SshSettings, TermSettings};

use crate::{ConsumerKey, Terms, ledger::ClientRef};

/// What the edge and the issuer need to know of a gateway.
#[derive(Clone, Debug)]
pub struct Gateway {
    pub consumer_key: ConsumerKey,
    pub status: GatewayStatus,
    pub name: String,
    pub home_url: Option<String>,
    pub error_url: Option<String>,
    /// Each key that may sign now, as a DER `SubjectPublicKeyInfo`. A rotation has two.
    pub public_keys: Vec<Vec<u8>>,
    pub secret_hash: Option<Vec<u8>>,
    pub settings: GatewaySettings,
}

impl Gateway {
    pub fn terms(&self) -> Terms {
        (&self.settings.terms).into()
    }

    pub fn to_ref(&self) -> ClientRef {
        ClientRef { consumer_key: self.consumer_key.clone(), name: self.name.clone() }
    }

    pub fn check_approved(&self) -> Result<(), NotApproved> {
        match self.status {
            GatewayStatus::Approved => Ok(()),
            GatewayStatus::Pending => Err(NotApproved::Pending),
            GatewayStatus::Rejected => Err(NotApproved::Rejected),
            GatewayStatus::Revoked => Err(NotApproved::Revoked),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotApproved {
    #[error("This gateway has not been approved yet.")]
    Pending,
    #[error("This gateway's registration was rejected.")]
    Rejected,
    #[error("This gateway's approval has been revoked.")]
    Revoked,
}

/// What a gateway's operator tells the site. An imported gateway may have only a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayDetails {
    pub name: String,
    pub home_url: Option<String>,
    /// Where the gateway's users can get help.
    pub error_url: Option<String>,
    pub email: Option<String>,
}

/// A gateway as staff see it.
#[derive(Clone, Debug)]
pub struct GatewayProfile {
    pub consumer_key: ConsumerKey,
    pub details: GatewayDetails,
    pub settings: GatewaySettings,
    pub status: GatewayStatus,
    /// Who made the latest decision.
    pub approver: Option<String>,
    pub decided_at: Option<i64>,
    pub created_at: i64,
    pub public_key_pem: String,
    pub key_fingerprint: String,
    /// Such as `RSA`. It is empty if the gateway has no key.
    pub key_kind: String,
    pub key_bits: u32,
    /// Set while the key before this one still works.
    pub previous_key_until: Option<i64>,
    /// Another gateway has this name, ignoring case, spacing and punctuation.
    pub name_repeated: bool,
    pub has_secret: bool,
    /// Its operator can read its record, replace its key and ask for changes.
    pub has_registration_token: bool,
    /// What it has asked for, and staff have yet to decide on.
    pub request: Typed,
    /// It changes with every change to the gateway.
    pub version: i64,
}
