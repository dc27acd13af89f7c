//! The tables that this service owns. Times are Unix seconds.

pub mod attempt;
pub mod entry;
pub mod failure;
pub mod finding;
pub mod network;
pub mod nonce;
pub mod tally;
pub mod transaction;
