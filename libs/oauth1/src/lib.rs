//! The parts of OAuth 1.0a (RFC 5849) that a signer and a verifier must agree on, byte for byte.

mod header;
mod parameters;
mod signature;

pub use header::MalformedHeader;
pub use parameters::{Parameters, encode};
pub use signature::{BaseString, SignatureMethod, UnknownMethod, body_hash_matches};
