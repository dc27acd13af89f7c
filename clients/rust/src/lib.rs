//! A science gateway's side of Gatepass.
//!
//! ```no_run
//! # async fn gateway(token: &str, verifier: &str) -> Result<(), gatepass_client::Error> {
//! use gatepass_client::{Client, Options};
//!
//! let key = std::fs::read("private.pem")?;
//! let client = Client::new("https://portal.example.org/oauth", "gatepass-1f…", &key, Options::default())?;
//!
//! let pending = client.request_certificate("https://gateway.example.org/back", None).await?;
//! // Store `pending` in the user's session, and send the browser to `pending.url`.
//!
//! // The callback brings `oauth_token` and `oauth_verifier`.
//! let credential = client.get_certificate(&pending, token, verifier).await?;
//! credential.write("x509up_alice")?;
//! # Ok(()) }
//! ```
//!
//! [`oauth2::Client`] adds renewal, SSH certificates and Slurm tokens.

mod cluster;
mod credential;
mod error;
mod gateway;
mod oauth1;
pub mod oauth2;
mod ssh;
mod ssh_key;

pub use cluster::{Cluster, SlurmToken};
pub use credential::{Credential, UserKey};
pub use error::Error;
pub use gatepass_oauth1::SignatureMethod;
pub use gateway::Options;
pub use oauth1::{Client, PendingRequest};
pub use ssh::SshCredential;

pub use self::ssh_key::{SshKey, SshKeyType};
