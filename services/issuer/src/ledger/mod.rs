//! A ledger that shows tampering.
//!
//! Every few seconds an issuer signs a checkpoint: the hash of each entry that has come since the
//! last, and the hash of that checkpoint. Issuing never waits for this.

mod checkpoint;
mod verify;
mod writer;

pub use checkpoint::SignedHead;
pub use verify::{Finding, GRACE, Verifier};
pub(crate) use writer::CheckpointWriter;
