//! The public half of a signing key, in each form that is needed.

use anyhow::{Context, Result, ensure};
use aws_lc_rs::signature::{self as aws, UnparsedPublicKey, VerificationAlgorithm};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_secrets::token;
use ssh_key::{
    EcdsaCurve,
    public::{EcdsaPublicKey, Ed25519PublicKey, KeyData},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Ed25519,
    /// ECDSA uses the hash that goes with its curve.
    Ecdsa(EcdsaCurve),
    /// PKCS#1 v1.5.
    Rsa,
}

/// Other kinds of key have a hash of their own.
#[derive(Clone, Copy)]
pub enum RsaHash {
    Sha256,
    Sha512,
}

#[derive(PartialEq, Eq)]
pub struct PublicKey {
    pub algorithm: Algorithm,
    /// The key as it is in a certificate's `subjectPublicKey`.
    pub bytes: Vec<u8>,
    pub ssh: KeyData,
    /// The fingerprint as OpenSSH prints it.
    pub fingerprint: String,
    /// The key's `kid` as a JSON Web Key.
    pub id: String,
}

impl PublicKey {
    pub(super) fn new(algorithm: Algorithm, bytes: &[u8]) -> Result<Self> {
        let ssh: KeyData = match algorithm {
            Algorithm::Ed25519 => Ed25519PublicKey::try_from(bytes)?.into(),
            Algorithm::Ecdsa(_) => EcdsaPublicKey::from_sec1_bytes(bytes)?.into(),
            Algorithm::Rsa => gatepass_ssh::from_pkcs1(bytes).context("an RSA key is damaged")?,
        };
        ensure!(
            ssh.rsa().is_none_or(|rsa| (2048..=8192).contains(&rsa.key_size())),
            "an RSA key must have 2048 to 8192 bits"
        );
        Ok(Self {
            algorithm,
            bytes: bytes.to_vec(),
            fingerprint: gatepass_ssh::fingerprint(
                &ssh_key::PublicKey::from(ssh.clone()).to_bytes()?,
            ),
            id: BASE64.encode(&token::hash(bytes)[..12]),
            ssh,
        })
    }

    pub fn verify(&self, message: &[u8], signature: &[u8], hash: RsaHash) -> Result<()> {
        let algorithm: &dyn VerificationAlgorithm = match (self.algorithm, hash) {
            (Algorithm::Ed25519, _) => &aws::ED25519,
            (Algorithm::Ecdsa(EcdsaCurve::NistP256), _) => &aws::ECDSA_P256_SHA256_FIXED,
            (Algorithm::Ecdsa(EcdsaCurve::NistP384), _) => &aws::ECDSA_P384_SHA384_FIXED,
            (Algorithm::Ecdsa(EcdsaCurve::NistP521), _) => &aws::ECDSA_P521_SHA512_FIXED,
            (Algorithm::Rsa, RsaHash::Sha256) => &aws::RSA_PKCS1_2048_8192_SHA256,
            (Algorithm::Rsa, RsaHash::Sha512) => &aws::RSA_PKCS1_2048_8192_SHA512,
        };
        let key = UnparsedPublicKey::new(algorithm, &self.bytes);
        key.verify(message, signature).ok().context("a signature does not match its public key")
    }
}
