//! Checks signatures as `ssh-keygen -Y verify` does, by OpenSSH's `PROTOCOL.sshsig`.

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{self, RsaPublicKeyComponents, UnparsedPublicKey},
};
use ssh_key::{
    EcdsaCurve, HashAlg, Mpint, SshSig,
    encoding::{Decode, Decoder},
    public::KeyData,
};

/// With this, a signature on the log of revocations can pass for nothing else that its key signs.
pub const REVOCATIONS: &str = "gatepass-revocations";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("it has no signature that can be read")]
    Unreadable,
    #[error("it is signed by {0}, which is not among the CA keys")]
    UnknownKey(String),
    #[error("its signature is wrong")]
    Wrong,
}

/// Takes only what the issuer makes: a signature over SHA-256, and with RSA only `rsa-sha2-512`.
pub fn verify(
    keys: &[KeyData],
    namespace: &str,
    message: &[u8],
    armored: &str,
) -> Result<(), SignatureError> {
    let signed = SshSig::from_pem(armored).map_err(|_| SignatureError::Unreadable)?;
    let key = signed.public_key();
    if !keys.contains(key) {
        let blob = ssh_key::PublicKey::from(key.clone()).to_bytes().unwrap_or_default();
        return Err(SignatureError::UnknownKey(super::fingerprint(&blob)));
    }
    let hash = digest(&SHA256, message);
    let data = SshSig::signed_data_for_prehash(namespace, HashAlg::Sha256, hash.as_ref());
    data.ok()
        .and_then(|data| check(key, &data, signed.signature_bytes()))
        .ok_or(SignatureError::Wrong)
}

fn check(key: &KeyData, data: &[u8], signature: &[u8]) -> Option<()> {
    match key {
        KeyData::Ed25519(key) => {
            UnparsedPublicKey::new(&signature::ED25519, key.0).verify(data, signature).ok()
        }
        KeyData::Ecdsa(key) => {
            let (algorithm, size) = match key.curve() {
                EcdsaCurve::NistP256 => (&signature::ECDSA_P256_SHA256_FIXED, 32),
                EcdsaCurve::NistP384 => (&signature::ECDSA_P384_SHA384_FIXED, 48),
                EcdsaCurve::NistP521 => (&signature::ECDSA_P521_SHA512_FIXED, 66_usize),
            };
            // RFC 5656 §3.1.2: the signature is r and then s, each as an mpint.
            let (mut halves, mut fixed) = (Decoder::from_bytes(signature).ok()?, Vec::new());
            for _ in 0..2 {
                let half = Mpint::decode(&mut halves).ok()?;
                let half = unsigned(&half);
                fixed.extend(std::iter::repeat_n(0, size.checked_sub(half.len())?));
                fixed.extend(half);
            }
            UnparsedPublicKey::new(algorithm, key.as_sec1_bytes()).verify(data, &fixed).ok()
        }
        KeyData::Rsa(key) => RsaPublicKeyComponents { n: unsigned(key.n()), e: unsigned(key.e()) }
            .verify(&signature::RSA_PKCS1_2048_8192_SHA512, data, signature)
            .ok(),
        _ => None,
    }
}

fn unsigned(number: &Mpint) -> &[u8] {
    let bytes = number.as_bytes();
    bytes.strip_prefix(&[0]).unwrap_or(bytes)
}
