//! Private keys in a file: in OpenSSH's own format, or as PEM of PKCS#8, PKCS#1 or SEC 1.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::{
    rand::SystemRandom,
    signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING,
        ECDSA_P521_SHA512_FIXED_SIGNING, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair,
        KeyPair, RSA_PKCS1_SHA256, RSA_PKCS1_SHA512, RsaKeyPair,
    },
};
use gatepass_tls as tls;
use pem::Pem;
use rsa::{BoxedUint, pkcs8::EncodePrivateKey};
use ssh_key::{EcdsaCurve, PrivateKey, private::KeypairData};

use super::{Algorithm, PublicKey, RsaHash};

const ENCRYPTED: &str = "the key has a passphrase; remove it with `ssh-keygen -p -N '' -f FILE`";
const UNUSABLE: &str = "the key is damaged, or of another kind or size";

pub(super) enum Pair {
    Ed25519(Ed25519KeyPair),
    Ecdsa(EcdsaKeyPair, EcdsaCurve),
    Rsa(RsaKeyPair),
}

/// Gives at least one key.
pub(super) fn read(path: &Path) -> Result<Vec<Pair>> {
    let pairs = private_blocks(path)?.iter().map(Pair::from_pem).collect::<Result<_>>();
    pairs.with_context(|| rule(path))
}

/// The libraries' errors are dropped here and below, since they may quote a part of a key.
pub(crate) fn private_blocks(path: &Path) -> Result<Vec<Pem>> {
    let text = tls::read_pem(path)?;
    let parse = || {
        let mut blocks = pem::parse_many(text).map_err(|_| anyhow!(UNUSABLE))?;
        blocks.retain(|block| block.tag().ends_with("PRIVATE KEY"));
        ensure!(!blocks.is_empty(), "it holds no private key in OpenSSH's format or in PEM");
        let is_repeat = |(index, block): (usize, &Pem)| blocks[..index].contains(block);
        ensure!(!blocks.iter().enumerate().any(is_repeat), "it holds the same key several times");
        Ok(blocks)
    };
    parse().with_context(|| rule(path))
}

fn rule(path: &Path) -> String {
    format!(
        "{} must hold private keys with no passphrase: Ed25519, ECDSA, or RSA of 2048 to 8192 bits",
        path.display()
    )
}

impl Pair {
    fn from_pem(block: &Pem) -> Result<Self> {
        if block.tag() == "ENCRYPTED PRIVATE KEY" || block.headers().get("DEK-Info").is_some() {
            bail!(ENCRYPTED);
        }
        if block.tag() != "OPENSSH PRIVATE KEY" {
            return Self::from_der(block.contents()).context(UNUSABLE);
        }
        let key = PrivateKey::from_bytes(block.contents()).map_err(|_| anyhow!(UNUSABLE))?;
        if key.is_encrypted() {
            bail!(ENCRYPTED);
        }
        Self::from_openssh(key.key_data()).context(UNUSABLE)
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        let ecdsa = |curve| {
            let pair = EcdsaKeyPair::from_private_key_der(ecdsa_algorithm(curve), der).ok()?;
            Some(Self::Ecdsa(pair, curve))
        };
        let curves = [EcdsaCurve::NistP256, EcdsaCurve::NistP384, EcdsaCurve::NistP521];
        RsaKeyPair::from_pkcs8(der)
            .or_else(|_| RsaKeyPair::from_der(der))
            .map(Self::Rsa)
            .or_else(|_| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Self::Ed25519))
            .ok()
            .or_else(|| curves.into_iter().find_map(ecdsa))
    }

    fn from_openssh(key: &KeypairData) -> Option<Self> {
        match key {
            KeypairData::Ed25519(key) => {
                Ed25519KeyPair::from_seed_and_public_key(key.private.as_ref(), key.public.as_ref())
                    .ok()
                    .map(Self::Ed25519)
            }
            KeypairData::Ecdsa(key) => {
                let pair = EcdsaKeyPair::from_private_key_and_public_key(
                    ecdsa_algorithm(key.curve()),
                    key.private_key_bytes(),
                    key.public_key_bytes(),
                );
                Some(Self::Ecdsa(pair.ok()?, key.curve()))
            }
            // aws-lc needs two exponents that OpenSSH does not store, so the rsa crate works them out.
            KeypairData::Rsa(key) => {
                let (public, private) = (key.public(), key.private());
                let [n, e, d, primes @ ..] =
                    [public.n(), public.e(), private.d(), private.p(), private.q()]
                        .map(|number| BoxedUint::from_be_slice_vartime(number.as_bytes()));
                let whole = rsa::PrivateKey::from_components(n, e, d, primes.into()).ok()?;
                Self::from_der(whole.to_pkcs8_der().ok()?.as_bytes())
            }
            _ => None,
        }
    }

    pub fn public(&self) -> Result<PublicKey> {
        match self {
            Self::Ed25519(pair) => PublicKey::new(Algorithm::Ed25519, pair.public_key().as_ref()),
            Self::Ecdsa(pair, curve) => {
                PublicKey::new(Algorithm::Ecdsa(*curve), pair.public_key().as_ref())
            }
            Self::Rsa(pair) => PublicKey::new(Algorithm::Rsa, pair.public_key().as_ref()),
        }
    }

    pub fn sign(&self, message: &[u8], hash: RsaHash) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Ed25519(pair) => pair.sign(message).as_ref().to_vec(),
            Self::Ecdsa(pair, _) => pair.sign(&SystemRandom::new(), message)?.as_ref().to_vec(),
            Self::Rsa(pair) => {
                let padding = match hash {
                    RsaHash::Sha256 => &RSA_PKCS1_SHA256,
                    RsaHash::Sha512 => &RSA_PKCS1_SHA512,
                };
                let mut bytes = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut bytes)?;
                bytes
            }
        })
    }
}

pub(crate) fn ecdsa_algorithm(curve: EcdsaCurve) -> &'static EcdsaSigningAlgorithm {
    match curve {
        EcdsaCurve::NistP256 => &ECDSA_P256_SHA256_FIXED_SIGNING,
        EcdsaCurve::NistP384 => &ECDSA_P384_SHA384_FIXED_SIGNING,
        EcdsaCurve::NistP521 => &ECDSA_P521_SHA512_FIXED_SIGNING,
    }
}
