//! The keys that sign credentials, wherever they are kept.

mod file;
mod pkcs11;
mod public;
mod self_signed;

use std::{path::Path, sync::Arc};

use anyhow::Result;
pub(crate) use file::{ecdsa_algorithm, private_blocks};
use gatepass_config::{KeySource, Reloading, SigningKeys};
use pkcs11::TokenKey;
pub use public::{Algorithm, PublicKey, RsaHash};

/// A key that can sign, unless its token is away.
#[derive(Clone)]
pub struct Key {
    pub public: Arc<PublicKey>,
    private: Private,
}

#[derive(Clone)]
enum Private {
    File(Arc<file::Pair>),
    Token(Arc<TokenKey>),
}

/// The key that signs for one purpose, and those that are trusted beside it.
pub struct KeyRing(Vec<Source>);

enum Source {
    File(Reloading<Vec<Key>>),
    Token(Arc<TokenKey>),
}

impl Key {
    /// Gives at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let key = |pair: file::Pair| {
            Ok(Self { public: Arc::new(pair.public()?), private: Private::File(Arc::new(pair)) })
        };
        file::read(path)?.into_iter().map(key).collect()
    }

    /// An ECDSA signature is r and then s, at their full width.
    pub async fn sign(&self, message: Vec<u8>, hash: RsaHash) -> Result<Vec<u8>> {
        match self.private.clone() {
            // RSA is a third of a renewal's work, and another core can do it.
            Private::File(pair) if self.public.algorithm == Algorithm::Rsa => {
                tokio::task::spawn_blocking(move || pair.sign(&message, hash)).await?
            }
            Private::File(pair) => pair.sign(&message, hash),
            Private::Token(token) => token.sign(Arc::clone(&self.public), message, hash).await,
        }
    }
}

impl KeyRing {
    /// Reads the files, and reaches no token yet. `check` refuses a file's key that will not do.
    pub fn open(config: &SigningKeys, check: fn(&PublicKey) -> Result<()>) -> Result<Self> {
        let open = |source: &KeySource| match source {
            KeySource::File(path) => {
                let path = path.to_path_buf();
                let files = Reloading::new(vec![path.clone()], move || {
                    let keys = Key::read_all(&path)?;
                    keys.iter().try_for_each(|key| check(&key.public)).map(|()| keys)
                });
                files.map(Source::File)
            }
            KeySource::Token(uri) => TokenKey::new(uri, check).map(Arc::new).map(Source::Token),
        };
        config.sources().iter().map(open).collect::<Result<_>>().map(Self)
    }

    /// Fails if the key is in a token that has failed, and has not come back.
    pub async fn in_use(&self) -> Result<Key> {
        Ok(self.0[0].keys().await?.swap_remove(0))
    }

    /// The public keys, as far as they are known without waiting for a token.
    pub fn known(&self) -> Vec<Option<Arc<PublicKey>>> {
        let of = |source: &Source| match source {
            Source::File(keys) => {
                keys.get().iter().map(|key| Some(Arc::clone(&key.public))).collect()
            }
            Source::Token(token) => vec![token.last_seen()],
        };
        self.0.iter().flat_map(of).collect()
    }

    /// Tries each token that is not known to work, and gives every key.
    pub async fn all(&self) -> Result<Vec<Key>> {
        let tried = futures_util::future::join_all(self.0.iter().map(Source::keys)).await;
        Ok(tried.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }

    /// Gives the public halves of [`Self::all`].
    pub async fn reach(&self) -> Result<Vec<Arc<PublicKey>>> {
        Ok(self.all().await?.into_iter().map(|key| key.public).collect())
    }
}

impl Source {
    /// Gives at least one key.
    async fn keys(&self) -> Result<Vec<Key>> {
        Ok(match self {
            Self::File(keys) => keys.get().to_vec(),
            Self::Token(token) => {
                vec![Key {
                    public: token.reach().await?,
                    private: Private::Token(Arc::clone(token)),
                }]
            }
        })
    }
}

/// The order after a rotation: the next key, a new next one, and the last. A lone key only gains a next.
pub(crate) fn rotated<T>(mut keys: Vec<T>, new: T) -> Vec<T> {
    keys.truncate(2);
    keys.push(new);
    if keys.len() == 3 {
        keys.rotate_left(1);
    }
    keys
}
