//! Reads the Slurm commands of a confined grant, for the broker in `gatepass-node`.
//!
//! Slurm's own commands run outside the sandbox, so they are given nothing as the client wrote it. Each
//! option is known by a table, its value must fit a narrow grammar, and it is written afresh as one
//! `--name=value`. It does no harm if this reads a line otherwise than Slurm would have.

mod directives;
mod job_id;
mod options;
pub mod pattern;
pub mod queries;
pub mod submission;
mod value;

pub use job_id::JobId;
pub use options::Options;

pub const MAX_SCRIPT_BYTES: usize = 1 << 20;
/// Of a command's arguments and environment together.
pub const MAX_REQUEST_BYTES: usize = 512 << 10;

/// It is for the client, and names what is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// The start of the client's text, safe for a terminal.
fn shown(text: &str) -> String {
    text.chars().take(60).flat_map(char::escape_debug).collect()
}
