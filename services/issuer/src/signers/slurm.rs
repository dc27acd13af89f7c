//! Tokens for Slurm's `auth/jwt`. Slurm reads the user from `sun`, and checks only `exp` beside it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use gatepass_config::SigningKeys;
use gatepass_model::ClusterId;
use serde_json::{Value, json};

use super::{ClusterSigner, Description, Recorded, Signer, jwt};
use crate::{
    keys::{Algorithm, Key, KeyRing, PublicKey},
    policy::{ClusterCredential, Order},
};

const RSA_ONLY: &str = "Slurm needs RSA private keys of 2048 bits or more";

pub(super) struct SlurmTokens;

impl ClusterSigner for SlurmTokens {
    fn open(&self, keys: &SigningKeys, cluster: &ClusterId) -> Result<KeyRing> {
        if let Some(path) = keys.only_file() {
            ensure!(
                !matches!(path.try_exists(), Ok(false)),
                "{} does not exist; make it with `gatepass slurm rotate-key --cluster {cluster}`",
                path.display()
            );
        }
        KeyRing::open(keys, |key| (key.algorithm == Algorithm::Rsa).then_some(()).context(RSA_ONLY))
    }

    fn publish(&self, keys: &[Arc<PublicKey>]) -> Result<String> {
        jwt::jwks(keys)
    }
}

#[tonic::async_trait]
impl Signer for SlurmTokens {
    fn describe(&self, key: &Key, order: &Order<ClusterCredential>) -> Result<Description> {
        Ok(Description {
            subject: order.account().to_string(),
            ca: key.public.id.clone(),
            detail: "A token for Slurm, whose jti is the serial.".to_owned(),
        })
    }

    async fn sign(&self, recorded: &Recorded) -> Result<String> {
        jwt::sign(&recorded.key, "JWT", &claims(recorded)).await
    }

    fn check(&self, token: &str, recorded: &Recorded) -> Result<()> {
        let signed = jwt::verify(token, &recorded.key.public)?;
        ensure!(signed == claims(recorded), "a Slurm token differs from its ledger entry");
        Ok(())
    }
}

fn claims(Recorded { order, entry, .. }: &Recorded) -> Value {
    json!({
        "sun": **order.account(),
        "iat": entry.not_before,
        "exp": entry.not_after,
        "jti": format!("{:016X}", entry.serial),
        // These two are for whoever finds a token, and wonders whose it is.
        "aud": format!("slurm:{}", order.access.cluster),
        "azp": *order.client().consumer_key,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> Key {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        jwt::rotate(&path, &[Algorithm::Rsa]).unwrap();
        Key::read_all(&path).unwrap().remove(0)
    }

    #[tokio::test]
    async fn a_token_passes_only_its_own_key_and_ledger_entry() {
        let (ours, recorded) = (key(), |name, key: &Key| Recorded::for_tests(name, key, None));
        let token = SlurmTokens.sign(&recorded("alice", &ours)).await.unwrap();
        SlurmTokens.check(&token, &recorded("alice", &ours)).unwrap();
        let claims = jwt::verify(&token, &ours.public).unwrap();
        assert_eq!(
            [&claims["sun"], &claims["exp"], &claims["jti"]],
            [&json!("alice"), &json!(20), &json!("0000000000000007")]
        );
        assert!(SlurmTokens.check(&token, &recorded("alice", &key())).is_err());
        assert!(SlurmTokens.check(&token, &recorded("bob", &ours)).is_err());
    }
}
