//! Carries a provider's access token from the user's return to their approval.
//!
//! The approval may reach another replica, which must learn the userinfo claims for itself. So the
//! page carries the access token, encrypted under the client secret and tied to one ID token, and
//! that replica asks the provider again. Sealing the claims would save a request, but then anyone
//! who learned the client secret could name any user.

use anyhow::Result;
use aws_lc_rs::aead::{AES_256_GCM, Aad, Nonce, RandomizedNonceKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_secrets::token;
use secrecy::{ExposeSecret, SecretString};

pub(super) struct Seal(RandomizedNonceKey);

impl Seal {
    pub fn new(client_secret: &SecretString) -> Result<Self> {
        let key = token::hash(token::derive(client_secret.expose_secret(), &[b"access token"]));
        Ok(Self(RandomizedNonceKey::new(&AES_256_GCM, &key)?))
    }

    pub fn seal(&self, access_token: &SecretString, id_token: &str) -> Result<String> {
        let mut bytes = access_token.expose_secret().as_bytes().to_vec();
        let nonce = self.0.seal_in_place_append_tag(Aad::from(id_token), &mut bytes)?;
        Ok(BASE64.encode([nonce.as_ref().as_slice(), &bytes].concat()))
    }

    pub fn open(&self, sealed: &str, id_token: &str) -> Option<SecretString> {
        let mut bytes = BASE64.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let opened = self.0.open_in_place(nonce, Aad::from(id_token), rest).ok()?;
        Some(str::from_utf8(opened).ok()?.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_token_opens_only_with_the_same_secret_and_id_token() {
        let replica = |secret: &str| Seal::new(&secret.into()).unwrap();
        let sealed = replica("secret").seal(&"access".into(), "id").unwrap();
        assert_eq!(replica("secret").open(&sealed, "id").unwrap().expose_secret(), "access");
        assert!(!BASE64.decode(&sealed).unwrap().windows(6).any(|bytes| bytes == b"access"));

        assert!(replica("another").open(&sealed, "id").is_none());
        assert!(replica("secret").open(&sealed, "another").is_none());
        for damaged in ["", "access", &sealed[4..]] {
            assert!(replica("secret").open(damaged, "id").is_none());
        }
    }
}
