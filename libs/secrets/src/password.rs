//! Argon2id, for staff accounts and those of the built-in CA.

use std::sync::LazyLock;

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

const MIN_CHARS: usize = 8;
/// MyProxy's limit, which all of Gatepass keeps to.
pub const MAX_BYTES: usize = 1023;

/// Each hash takes 19 MiB and a whole core, so running more at once would only add memory.
static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("A password needs at least {MIN_CHARS} characters, and at most {MAX_BYTES} bytes.")]
    Length,
    #[error("A password cannot hold a line break or another control character.")]
    Control,
    #[error("a password could not be hashed: {0}")]
    Hashing(String),
}

fn hashing(cause: impl std::fmt::Display) -> Error {
    Error::Hashing(cause.to_string())
}

/// Checks a new password, and hashes it into a PHC string.
pub async fn hash(password: SecretString) -> Result<String, Error> {
    let text = password.expose_secret();
    if text.chars().count() < MIN_CHARS || text.len() > MAX_BYTES {
        return Err(Error::Length);
    }
    if text.contains(char::is_control) {
        return Err(Error::Control);
    }
    let hash =
        off_thread(move || Argon2::default().hash_password(password.expose_secret().as_bytes()))
            .await?;
    Ok(hash.map_err(hashing)?.to_string())
}

/// With no `hash`, there is no such account. That takes as long, so that it looks the same.
pub async fn verify(password: SecretString, hash: Option<String>) -> Result<bool, Error> {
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
) -> Result<T, Error> {
    let _core = CORES.acquire().await.map_err(hashing)?;
    tokio::task::spawn_blocking(work).await.map_err(hashing)
}
