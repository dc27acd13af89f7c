//! The domain as types and rules. It does no I/O, and knows no gRPC message and no table.
//!
//! Times are Unix seconds.

pub mod address;
pub mod alerts;
pub mod client;
pub mod confinement;
mod credential;
pub mod directory;
pub mod gateway;
pub mod grant;
mod labels;
pub mod ledger;
mod lifetime;
mod names;
pub mod node;
pub mod oauth2;
pub mod origin;
pub mod paging;
mod path;
mod permission;
pub mod personal;
pub mod project;
pub mod request;
mod scope;
pub mod serial;
pub mod sign_in;
pub mod site;
pub mod staff;
mod terms;
pub mod text;
pub mod time;
pub mod transaction;

pub use credential::{ClusterAccess, CredentialFilter, CredentialKind};
pub use lifetime::{Lifetime, LifetimeLimits};
pub use names::{ClusterId, ConsumerKey, GrantId, ResourceId, Username};
pub use path::Path;
pub use permission::{Action, Permission, Resource, Storage};
pub use scope::Scope;
pub use terms::{ClusterTerms, SshTerms, Terms};

/// A value that breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Invalid {
    /// The form field or parameter that held the value.
    pub field: String,
    /// A sentence that is safe to show to whoever sent it.
    pub message: String,
}

impl From<std::convert::Infallible> for Invalid {
    fn from(never: std::convert::Infallible) -> Self {
        match never {}
    }
}

impl Invalid {
    pub fn new(field: &str, message: impl Into<String>) -> Self {
        Self { field: field.to_owned(), message: message.into() }
    }
}
