//! Random values, and the hashes under which they are stored.

use aws_lc_rs::{digest, hmac, rand};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

/// 256 random bits in hexadecimal, which is safe unescaped anywhere.
pub fn secret() -> String {
    hex::encode(random::<32>())
}

/// Whether `text` has the form of a [`secret`].
pub fn is_secret(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// A name that is unique, though not secret.
pub fn id() -> String {
    hex::encode(random::<16>())
}

/// Whether `text` has the form of an [`id`].
pub fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

#[expect(
    clippy::expect_used,
    clippy::missing_panics_doc,
    reason = "nothing is safe without randomness"
)]
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// What the database holds in place of a secret. A fast hash is enough for 256 random bits.
pub fn hash(secret: impl AsRef<[u8]>) -> Vec<u8> {
    digest::digest(&digest::SHA256, secret.as_ref()).as_ref().to_vec()
}

/// A secret that only a holder of `key` can make from `parts`, in the form of a [`secret`].
pub fn derive(key: impl AsRef<[u8]>, parts: &[&[u8]]) -> String {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()));
    for part in parts {
        // The length keeps ["ab", "c"] apart from ["a", "bc"].
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    hex::encode(context.sign())
}

/// RFC 7636 §4.2, by the method S256.
pub fn pkce_challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(hash(verifier))
}

/// Compares two secrets in constant time.
pub fn same(a: &str, b: &str) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a.as_bytes(), b.as_bytes()).is_ok()
}
