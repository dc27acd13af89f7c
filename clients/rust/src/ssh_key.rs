use std::fmt;

use aws_lc_rs::{
    encoding::{AsBigEndian, AsDer},
    rand,
    rsa::{KeyPair as RsaKeyPair, KeySize},
    signature::{
        ECDSA_P256_SHA256_ASN1_SIGNING as P256, ECDSA_P384_SHA384_ASN1_SIGNING as P384,
        ECDSA_P521_SHA512_ASN1_SIGNING as P521, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    },
};
use rsa::{BoxedUint, pkcs1::RsaPrivateKeyRef, pkcs8::PrivateKeyInfoRef};
use ssh_key::{
    EcdsaCurve, LineEnding, Mpint, PrivateKey,
    private::{
        EcdsaKeypair, Ed25519Keypair, Ed25519PrivateKey, KeypairData, RsaKeypair, RsaPrivateKey,
    },
    public::{EcdsaPublicKey, Ed25519PublicKey, RsaPublicKey},
};

use crate::{Error, gateway::clean};

/// What [`SshKey::generate`] can make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SshKeyType {
    #[default]
    Ed25519,
    /// On P-256.
    Ecdsa,
    /// Of 3072 bits.
    Rsa,
}

/// The private key of a user's SSH certificates, which never leaves the gateway.
#[derive(Clone)]
pub struct SshKey {
    public_line: String,
    pem: String,
}

impl SshKey {
    /// Makes a key, off the async threads.
    pub async fn generate(key_type: SshKeyType) -> Result<Self, Error> {
        let generate = move || {
            let key = match key_type {
                SshKeyType::Ed25519 => return Self::random_ed25519(),
                SshKeyType::Ecdsa => ecdsa(&EcdsaKeyPair::generate(&P256)?),
                SshKeyType::Rsa => rsa(&RsaKeyPair::generate(KeySize::Rsa3072)?),
            };
            Self::new(key)
        };
        tokio::task::spawn_blocking(generate).await.map_err(|_| Error::Crypto)?
    }

    /// Takes the content of an unencrypted key file: OpenSSH's, PKCS#8, PKCS#1 or SEC 1.
    pub fn read(content: &[u8]) -> Result<Self, Error> {
        let text = clean(content);
        let blocks = pem::parse_many(&text).unwrap_or_default();
        let mut candidates = blocks.iter().map(pem::Pem::contents).chain([content]);
        let is_encrypted =
            |block| PrivateKey::from_bytes(block).is_ok_and(|key| key.is_encrypted());
        if ["BEGIN ENCRYPTED", "4,ENCRYPTED"].iter().any(|mark| text.contains(mark))
            || candidates.clone().any(is_encrypted)
        {
            return Err(Error::Config(
                "the SSH key is encrypted: remove its passphrase, or certify its public key"
                    .to_owned(),
            ));
        }
        let key = candidates.find_map(|block| from_openssh(block).or_else(|| from_der(block)));
        Self::new(key).map_err(|_| {
            Error::Config(
                "the SSH key must be a whole private key: Ed25519, ECDSA, or RSA of 2048 to 8192 bits"
                    .to_owned(),
            )
        })
    }

    pub fn public_line(&self) -> &str {
        &self.public_line
    }

    /// The private key in OpenSSH's format, unencrypted.
    pub fn expose_pem(&self) -> &str {
        &self.pem
    }

    pub(crate) fn random_ed25519() -> Result<Self, Error> {
        let mut seed = [0; 32];
        rand::fill(&mut seed)?;
        Self::from_seed(&seed)
    }

    pub(crate) fn from_seed(seed: &[u8]) -> Result<Self, Error> {
        Self::new(ed25519(seed))
    }

    fn new(key: Option<KeypairData>) -> Result<Self, Error> {
        let key = PrivateKey::new(key.ok_or(Error::Crypto)?, "").map_err(|_| Error::Crypto)?;
        Ok(Self {
            public_line: key.public_key().to_openssh().map_err(|_| Error::Crypto)?,
            pem: key.to_openssh(LineEnding::LF).map_err(|_| Error::Crypto)?.to_string(),
        })
    }
}

impl fmt::Debug for SshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SshKey").finish_non_exhaustive()
    }
}

/// ssh-key is built without its cryptography, so it does not check that a key's halves agree.
fn from_openssh(block: &[u8]) -> Option<KeypairData> {
    let key = PrivateKey::from_bytes(block).ok()?.key_data().clone();
    let is_whole = match &key {
        KeypairData::Ed25519(pair) => ed25519(pair.private.as_ref()).as_ref() == Some(&key),
        KeypairData::Ecdsa(pair) => {
            let algorithm = match pair.curve() {
                EcdsaCurve::NistP256 => &P256,
                EcdsaCurve::NistP384 => &P384,
                EcdsaCurve::NistP521 => &P521,
            };
            let (private, public) = (pair.private_key_bytes(), pair.public_key_bytes());
            EcdsaKeyPair::from_private_key_and_public_key(algorithm, private, public).is_ok()
        }
        KeypairData::Rsa(pair) => {
            let (public, private) = (pair.public(), pair.private());
            let [modulus, exponent, secret, first, second] =
                [public.n(), public.e(), private.d(), private.p(), private.q()]
                    .map(|number| BoxedUint::from_be_slice_vartime(number.as_bytes()));
            (2048..=8192).contains(&modulus.bit_width())
                && rsa::PrivateKey::from_components(modulus, exponent, secret, vec![first, second])
                    .is_ok()
        }
        _ => false,
    };
    is_whole.then_some(key)
}

fn from_der(der: &[u8]) -> Option<KeypairData> {
    if let Ok(pair) = Ed25519KeyPair::from_pkcs8(der) {
        return ed25519(pair.seed().ok()?.as_be_bytes().ok()?.as_ref());
    }
    if let Ok(pair) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
        return rsa(&pair);
    }
    let mut curves = [&P256, &P384, &P521].into_iter();
    ecdsa(&curves.find_map(|curve| EcdsaKeyPair::from_private_key_der(curve, der).ok())?)
}

fn ed25519(seed: &[u8]) -> Option<KeypairData> {
    let pair = Ed25519KeyPair::from_seed_unchecked(seed).ok()?;
    let public = Ed25519PublicKey::try_from(pair.public_key().as_ref()).ok()?;
    let private = Ed25519PrivateKey::from_bytes(seed.try_into().ok()?);
    Some(Ed25519Keypair { public, private }.into())
}

fn ecdsa(pair: &EcdsaKeyPair) -> Option<KeypairData> {
    let secret = pair.private_key().as_be_bytes().ok()?;
    let secret = secret.as_ref();
    let pair = match EcdsaPublicKey::from_sec1_bytes(pair.public_key().as_ref()).ok()? {
        EcdsaPublicKey::NistP256(public) => {
            EcdsaKeypair::NistP256 { public, private: <[u8; 32]>::try_from(secret).ok()?.into() }
        }
        EcdsaPublicKey::NistP384(public) => {
            EcdsaKeypair::NistP384 { public, private: <[u8; 48]>::try_from(secret).ok()?.into() }
        }
        EcdsaPublicKey::NistP521(public) => {
            EcdsaKeypair::NistP521 { public, private: <[u8; 66]>::try_from(secret).ok()?.into() }
        }
    };
    Some(pair.into())
}

fn rsa(pair: &RsaKeyPair) -> Option<KeypairData> {
    let der = pair.as_der().ok()?;
    let info = PrivateKeyInfoRef::try_from(der.as_ref()).ok()?;
    let key = RsaPrivateKeyRef::try_from(info.private_key.as_bytes()).ok()?;
    let number = |value: rsa::pkcs1::UintRef<'_>| Mpint::from_bytes(value.as_bytes()).ok();
    let public = RsaPublicKey::new(number(key.public_exponent)?, number(key.modulus)?).ok()?;
    let private = RsaPrivateKey::new(
        number(key.private_exponent)?,
        number(key.coefficient)?,
        number(key.prime1)?,
        number(key.prime2)?,
    );
    Some(RsaKeypair::new(public, private.ok()?).ok()?.into())
}
