//! The tables that this service owns. Times are Unix seconds.

pub mod access_token;
pub mod attempt;
pub mod entry;
pub mod failure;
pub mod finding;
pub mod grant;
pub mod network;
pub mod nonce;
pub mod ssh_certificate;
pub mod suspension;
pub mod tally;
pub mod transaction;
