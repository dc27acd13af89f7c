//! The keys that sign SSH certificates.

use std::{cell::RefCell, path::Path};

use anyhow::{Context, Result};
use aws_lc_rs::{
    encoding::AsDer,
    rsa::KeySize,
    signature::{EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair},
};
use gatepass_config::files;
use gatepass_secrets::token;
use pem::{EncodeConfig, LineEnding::LF};
use ssh_key::{
    Certificate, HashAlg, LineEnding, Mpint, PrivateKey, Signature, SshSig,
    certificate::Builder,
    encoding::Encode,
    private::{Ed25519Keypair, Ed25519PrivateKey},
    public::{Ed25519PublicKey, KeyData, RsaPublicKey},
};

use crate::keys::{self, Algorithm, Key, PublicKey, RsaHash};

const COMMENT: &str = "gatepass-ssh-ca";

/// The line for sshd's `TrustedUserCAKeys`.
pub fn public_line(key: &PublicKey) -> Result<String> {
    Ok(ssh_key::PublicKey::new(key.ssh.clone(), COMMENT).to_openssh()?)
}

/// Writes a file with one new Ed25519 key.
pub fn create(path: &Path) -> Result<()> {
    files::write_private(path, generate()?)
}

/// Puts the next key to use and makes a new next one. A lone key goes on signing, and gains a next.
pub fn rotate(path: &Path) -> Result<()> {
    let keys = Key::read_all(path)?;
    // A site may have chosen its kind of key for a reason, such as FIPS.
    let new = generate_like(&keys.get(1).unwrap_or(&keys[0]).public)?;
    let encode = |block| {
        pem::encode_config(block, EncodeConfig::new().set_line_ending(LF).set_line_wrap(64))
    };
    let old = keys::private_blocks(path)?.iter().map(encode).collect();
    files::write_private(path, keys::rotated(old, new).concat())
}

fn generate_like(model: &PublicKey) -> Result<String> {
    let der = match model.algorithm {
        Algorithm::Ed25519 => return generate(),
        Algorithm::Ecdsa(curve) => {
            EcdsaKeyPair::generate(keys::ecdsa_algorithm(curve))?.to_pkcs8v1()?.as_ref().to_vec()
        }
        Algorithm::Rsa => {
            let size = match model.ssh.rsa().map_or(0, RsaPublicKey::key_size) {
                ..=2048 => KeySize::Rsa2048,
                2049..=3072 => KeySize::Rsa3072,
                3073..=4096 => KeySize::Rsa4096,
                _ => KeySize::Rsa8192,
            };
            RsaKeyPair::generate(size)?.as_der()?.as_ref().to_vec()
        }
    };
    Ok(gatepass_pkix::to_pem("PRIVATE KEY", &der))
}

fn generate() -> Result<String> {
    let seed = token::random::<32>();
    let public = Ed25519PublicKey::try_from(
        Ed25519KeyPair::from_seed_unchecked(&seed)?.public_key().as_ref(),
    )?;
    let pair = Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) };
    Ok(PrivateKey::new(pair.into(), COMMENT)?.to_openssh(LineEnding::LF)?.to_string())
}

/// The builder cannot wait for a token. So it is asked only for what it would sign, which a
/// certificate follows with its signature.
pub(super) async fn sign(builder: Builder, key: &Key) -> Result<Certificate> {
    let recorder = Recorder { public: key.public.ssh.clone(), message: RefCell::default() };
    let _ = builder.sign(&recorder);
    let mut bytes = recorder.message.into_inner().context("a certificate cannot be built")?;
    let signature = key.sign(bytes.clone(), RsaHash::Sha512).await?;
    bytes.extend(in_ssh_form(key.public.algorithm, signature)?.encode_vec()?.encode_vec()?);
    Ok(Certificate::from_bytes(&bytes)?)
}

/// Signs as `ssh-keygen -Y sign` does. Its preamble keeps the signature from passing for a certificate's.
pub(crate) async fn sign_message(key: &Key, namespace: &str, message: &[u8]) -> Result<String> {
    let signed =
        SshSig::signed_data_for_prehash(namespace, HashAlg::Sha256, &token::hash(message))?;
    let signature = in_ssh_form(key.public.algorithm, key.sign(signed, RsaHash::Sha512).await?)?;
    Ok(SshSig::new(key.public.ssh.clone(), namespace, HashAlg::Sha256, signature)?
        .to_pem(LineEnding::LF)?)
}

fn in_ssh_form(algorithm: Algorithm, signature: Vec<u8>) -> Result<Signature> {
    Ok(match algorithm {
        Algorithm::Ed25519 => Signature::new(ssh_key::Algorithm::Ed25519, signature),
        // RFC 5656 §3.1.2: the signature is r and then s, each as an mpint.
        Algorithm::Ecdsa(curve) => {
            let mut bytes = Vec::new();
            for half in signature.chunks(signature.len() / 2) {
                bytes.extend(Mpint::from_bytes(half)?.encode_vec()?);
            }
            Signature::new(ssh_key::Algorithm::Ecdsa { curve }, bytes)
        }
        // OpenSSH has refused certificates signed with plain `ssh-rsa`, which is SHA-1, since 8.2.
        Algorithm::Rsa => {
            Signature::new(ssh_key::Algorithm::Rsa { hash: Some(HashAlg::Sha512) }, signature)
        }
    }?)
}

struct Recorder {
    public: KeyData,
    message: RefCell<Option<Vec<u8>>>,
}

impl signature::Signer<Signature> for Recorder {
    fn try_sign(&self, message: &[u8]) -> signature::Result<Signature> {
        self.message.replace(Some(message.to_vec()));
        Err(signature::Error::new())
    }
}

impl From<&Recorder> for KeyData {
    fn from(recorder: &Recorder) -> Self {
        recorder.public.clone()
    }
}
