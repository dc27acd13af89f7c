//! The key that signs SSH certificates.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use aws_lc_rs::{
    rand::SystemRandom,
    signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING,
        ECDSA_P521_SHA512_FIXED_SIGNING, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair,
        KeyPair, RSA_PKCS1_SHA512, RsaKeyPair,
    },
};
use gatepass_config::files;
use gatepass_secrets::token;
use gatepass_tls as tls;
use rsa::{BoxedUint, pkcs8::EncodePrivateKey};
use ssh_key::{
    Algorithm, EcdsaCurve, HashAlg, LineEnding, Mpint, PrivateKey, PublicKey, Signature,
    encoding::Encode,
    private::{Ed25519Keypair, Ed25519PrivateKey, KeypairData},
    public::{EcdsaPublicKey, Ed25519PublicKey, KeyData},
};

const COMMENT: &str = "gatepass-ssh-ca";
const ENCRYPTED: &str = "the key has a passphrase; remove it with `ssh-keygen -p -N '' -f FILE`";
const UNUSABLE: &str = "the key is damaged, or of another kind or size";

/// An Ed25519, ECDSA or RSA key, which signs through aws-lc.
pub struct CaKey {
    pair: Pair,
    public: KeyData,
    /// This is the line for sshd's `TrustedUserCAKeys`.
    pub public_line: String,
    pub fingerprint: String,
}

enum Pair {
    Ed25519(Ed25519KeyPair),
    Ecdsa(EcdsaKeyPair, EcdsaCurve),
    Rsa(RsaKeyPair),
}

impl CaKey {
    /// Reads a key in OpenSSH's own format, or as PEM of PKCS#8, PKCS#1 or SEC 1.
    pub fn read(path: &Path) -> Result<Self> {
        let pair = Pair::from_pem(&tls::read_pem(path)?).with_context(|| {
            format!(
                "{} must hold one private key with no passphrase: Ed25519, ECDSA, or RSA of 2048 to 8192 bits",
                path.display()
            )
        })?;
        let public = pair.public()?;
        Ok(Self {
            pair,
            public_line: PublicKey::new(public.clone(), COMMENT).to_openssh()?,
            fingerprint: gatepass_ssh::fingerprint(&PublicKey::from(public.clone()).to_bytes()?),
            public,
        })
    }

    /// Writes a new Ed25519 key.
    pub fn create(path: &Path) -> Result<()> {
        let seed = token::random::<32>();
        let public = Ed25519PublicKey::try_from(
            Ed25519KeyPair::from_seed_unchecked(&seed)?.public_key().as_ref(),
        )?;
        let pair = Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) };
        files::write_private(
            path,
            PrivateKey::new(pair.into(), COMMENT)?.to_openssh(LineEnding::LF)?,
        )
    }
}

impl Pair {
    /// The libraries' errors are dropped, since they may quote a part of the key.
    fn from_pem(text: &str) -> Result<Self> {
        let mut blocks = pem::parse_many(text).map_err(|_| anyhow!(UNUSABLE))?;
        blocks.retain(|block| block.tag().ends_with("PRIVATE KEY"));
        let block = match &blocks[..] {
            [] => bail!("it holds no private key in OpenSSH's format or in PEM"),
            [only] => only,
            _ => bail!("it holds several private keys"),
        };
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

    fn public(&self) -> Result<KeyData> {
        Ok(match self {
            Self::Ed25519(pair) => Ed25519PublicKey::try_from(pair.public_key().as_ref())?.into(),
            Self::Ecdsa(pair, _) => {
                EcdsaPublicKey::from_sec1_bytes(pair.public_key().as_ref())?.into()
            }
            Self::Rsa(pair) => {
                gatepass_ssh::from_pkcs1(pair.public_key().as_ref()).context(UNUSABLE)?
            }
        })
    }

    fn sign(&self, message: &[u8]) -> Result<Signature> {
        let (algorithm, bytes) = match self {
            Self::Ed25519(pair) => (Algorithm::Ed25519, pair.sign(message).as_ref().to_vec()),
            // RFC 5656 §3.1.2: the signature is r and then s, each as an mpint.
            Self::Ecdsa(pair, curve) => {
                let (fixed, mut bytes) = (pair.sign(&SystemRandom::new(), message)?, Vec::new());
                for half in fixed.as_ref().chunks(fixed.as_ref().len() / 2) {
                    bytes.extend(Mpint::from_bytes(half)?.encode_vec()?);
                }
                (Algorithm::Ecdsa { curve: *curve }, bytes)
            }
            // OpenSSH has refused certificates signed with plain `ssh-rsa`, which is SHA-1, since 8.2.
            Self::Rsa(pair) => {
                let mut bytes = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA512, &SystemRandom::new(), message, &mut bytes)?;
                (Algorithm::Rsa { hash: Some(HashAlg::Sha512) }, bytes)
            }
        };
        Ok(Signature::new(algorithm, bytes)?)
    }
}

fn ecdsa_algorithm(curve: EcdsaCurve) -> &'static EcdsaSigningAlgorithm {
    match curve {
        EcdsaCurve::NistP256 => &ECDSA_P256_SHA256_FIXED_SIGNING,
        EcdsaCurve::NistP384 => &ECDSA_P384_SHA384_FIXED_SIGNING,
        EcdsaCurve::NistP521 => &ECDSA_P521_SHA512_FIXED_SIGNING,
    }
}

impl signature::Signer<Signature> for CaKey {
    fn try_sign(&self, message: &[u8]) -> signature::Result<Signature> {
        self.pair.sign(message).map_err(signature::Error::from_source)
    }
}

impl From<&CaKey> for KeyData {
    fn from(key: &CaKey) -> Self {
        key.public.clone()
    }
}
