//! TOML configuration, and the sections of it that several components read.

mod load;
mod sections;
mod values;

pub use load::load;
pub use sections::{Identity, Lifetimes, Services};
pub use values::{ConfigPath, HostPort, PublicUrl, Secret};
