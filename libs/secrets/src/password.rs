//! Argon2id, for staff accounts and those of the built-in CA.

use std::sync::LazyLock;

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use gatepass_proto::Fault;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

const MIN_CHARS: usize = 8;
/// MyProxy's limit, which all of Gatepass keeps to.
pub const MAX_BYTES: usize = 1023;

/// Each hash takes 19 MiB and a whole core, so running more at once would only add memory.
static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// Checks a new password, and hashes it into a PHC string.
pub async fn hash(password: SecretString) -> Result<String, Fault> {
    let text = password.expose_secret();
    if text.chars().count() < MIN_CHARS || text.len() > MAX_BYTES {
        let message = format!(
            "A password needs at least {MIN_CHARS} characters, and at most {MAX_BYTES} bytes."
        );
        return Err(Fault::invalid("password", message));
    }
    if text.contains(char::is_control) {
        return Err(Fault::invalid(
            "password",
            "A password cannot hold a line break or another control character.",
        ));
    }
    let hash =
        off_thread(move || Argon2::default().hash_password(password.expose_secret().as_bytes()))
            .await?;
    Ok(hash.map_err(Fault::internal)?.to_string())
}

/// With no `hash`, there is no such account. That takes as long, so that it looks the same.
pub async fn verify(password: SecretString, hash: Option<String>) -> Result<bool, Fault> {
    off_thread(move || {
        let password = password.expose_secret().as_bytes();
        if let Some(hash) = hash {
            return Argon2::default().verify_password(password, hash.as_str()).is_ok();
        }
        drop(std::hint::black_box(Argon2::default().hash_password(password)));
        false
    })
    .await
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Fault> {
    let _core = CORES.acquire().await.map_err(Fault::internal)?;
    tokio::task::spawn_blocking(work).await.map_err(Fault::internal)
}
