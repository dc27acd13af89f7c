//! The domain as types and rules. It does no I/O, and knows no gRPC message and no table.
//!
//! Times are Unix seconds.

pub mod address;
mod credential;
pub mod directory;
mod freshness;
pub mod gateway;
pub mod grant;
mod labels;
pub mod ledger;
mod lifetime;
mod names;
pub mod paging;
pub mod personal;
mod scope;
pub mod text;
pub mod time;
pub mod transaction;

pub use credential::{ClusterAccess, CredentialFilter, CredentialKind, Interface};
pub use freshness::Freshness;
pub use lifetime::{Lifetime, LifetimeLimits};
pub use names::{ClusterId, ConsumerKey, GrantId, Username};
pub use scope::{Permission, Scope};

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
