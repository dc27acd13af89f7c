//! A science gateway's side of Gatepass.
//!
//! ```no_run
//! # async fn gateway(returned: &str) -> Result<(), gatepass_client::Error> {
//! use gatepass_client::{Options, oauth2};
//!
//! let (url, key) = ("https://portal.example.org/oauth2", std::fs::read("private.pem")?);
//! let client = oauth2::Client::new(url, "gatepass-1f…", &key, Options::default())?;
//!
//! let pending = client.request_authorization("https://gateway.example.org/back", &[oauth2::SSH])?;
//! // Store `pending` in the user's session, and send the browser to `pending.url`.
//!
//! // `returned` is the address to which the browser comes back.
//! let grant = client.get_grant(&pending, returned).await?;
//! client.exchange_for_ssh(&grant, None, None).await?.write("id_alice")?;
//! # Ok(()) }
//! ```
//!
//! [`oauth2::Client`] also gets tokens for Slurm, storage and APIs. [`Client`] gets X.509
//! certificates over OAuth 1.0a.

mod cluster;
mod credential;
mod endpoints;
mod error;
mod gateway;
mod http;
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
