//! OpenSSH's formats: public keys as people have them, lists of hosts, revocation lists and signatures.

pub mod cluster_list;
pub mod key_proof;
pub mod known_hosts;
pub mod krl;
mod public_key;
pub mod sshsig;
mod user_key;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
pub use public_key::from_pkcs1;
pub use user_key::{UserKey, UserKeyError};

/// Of a key in its wire form, as `ssh-keygen -l` prints it.
pub fn fingerprint(blob: &[u8]) -> String {
    format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(digest(&SHA256, blob)))
}
