//! The domain as types and rules. It does no I/O, and knows no gRPC message and no table.

pub mod address;
pub mod paging;
pub mod text;
pub mod time;

/// A value that breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Invalid {
    /// The form field or parameter that held the value.
    pub field: String,
    /// A sentence that is safe to show to whoever sent it.
    pub message: String,
}

impl Invalid {
    pub fn new(field: &str, message: impl Into<String>) -> Self {
        Self { field: field.to_owned(), message: message.into() }
    }
}
