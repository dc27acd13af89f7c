//! Reading the ledger over gRPC, in the same way for the staff's pages and for the command line.

pub mod export;
pub mod search;
