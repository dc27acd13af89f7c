//! TOML configuration, and the sections of it that several components read.

mod clusters;
mod features;
pub mod files;
mod load;
mod personal;
mod projects;
mod reload;
mod resources;
mod sections;
mod signing_keys;
mod staff;
mod values;

pub use clusters::{Cluster, Clusters, Slurm, Ssh};
pub use features::{Features, Federation, Oauth2, Provider, Rule};
pub use load::load;
pub use personal::Personal;
pub use projects::{Project, ProjectSection, Projects};
pub use reload::Reloading;
pub use resources::{MAX_TOKEN_MINUTES, Profile, Resource, Resources, Sign};
pub use sections::{Identity, Lifetimes, Services};
pub use signing_keys::{KeySource, Pkcs11Uri, SigningKeys};
pub use staff::Staff;
pub use values::{ConfigPath, HostPort, PublicUrl, Secret, ldap_filter};
