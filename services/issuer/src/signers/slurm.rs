//! Tokens for Slurm's `auth/jwt`. Slurm reads the user from `sun`, and checks only `exp` beside it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use gatepass_config::SigningKeys;
use gatepass_model::{ClusterId, Username, gateway::Terms};
use gatepass_proto::Fault;
use serde_json::{Value, json};

use super::{Description, Kind, Recorded, Signer, jwt};
use crate::keys::{Algorithm, Key, KeyRing, PublicKey};

const RSA_ONLY: &str = "Slurm needs RSA private keys of 2048 bits or more";

pub(super) struct SlurmTokens;

struct SlurmSigner {
    cluster: ClusterId,
    key: Key,
}

impl Kind for SlurmTokens {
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
        let keys = keys.iter().map(|key| jwt::jwk(key)).collect::<Result<Vec<_>>>()?;
        Ok(json!({ "keys": keys }).to_string())
    }

    fn signer(&self, key: Key, cluster: &ClusterId, _: &str) -> Result<Box<dyn Signer>, Fault> {
        Ok(Box::new(SlurmSigner { cluster: cluster.clone(), key }))
    }
}

#[tonic::async_trait]
impl Signer for SlurmSigner {
    /// Slurm's own user can act as anyone. Slurm also takes a name such as `0` for a user's number.
    fn allows(&self, username: &Username) -> bool {
        let is_number =
            username.trim_start_matches(['+', '-']).bytes().all(|byte| byte.is_ascii_digit());
        username.folded() != "slurm" && !is_number
    }

    fn describe(&self, username: &Username, _: &Terms) -> Description {
        Description {
            subject: username.to_string(),
            ca: self.key.public.id.clone(),
            detail: "A token for Slurm, whose jti is the serial.".to_owned(),
        }
    }

    async fn sign(&self, recorded: &Recorded) -> Result<String> {
        jwt::sign(&self.key, &self.claims(recorded)).await
    }

    fn check(&self, token: &str, recorded: &Recorded) -> Result<()> {
        ensure!(
            jwt::verify(token, &self.key.public)? == self.claims(recorded),
            "a Slurm token differs from its ledger entry"
        );
        Ok(())
    }
}

impl SlurmSigner {
    fn claims(&self, Recorded { user, gateway, entry, .. }: &Recorded) -> Value {
        json!({
            "sun": **user.name(),
            "iat": entry.not_before,
            "exp": entry.not_after,
            "jti": format!("{:016X}", entry.serial),
            // These two are for whoever finds a token, and wonders whose it is.
            "aud": format!("slurm:{}", self.cluster),
            "azp": **gateway,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::VerifiedUser;

    fn signer() -> SlurmSigner {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        jwt::rotate(&path).unwrap();
        SlurmSigner { cluster: ClusterId::default(), key: Key::read_all(&path).unwrap().remove(0) }
    }

    #[test]
    fn no_name_may_stand_for_an_account_that_can_be_anyone() {
        let signer = signer();
        let allows = |name: &str| signer.allows(&name.parse().unwrap());
        assert_eq!(["alice", "slurm2", "0a"].map(allows), [true; 3]);
        assert_eq!(["slurm", "Slurm", "0", "+0", "-0", "64030"].map(allows), [false; 6]);
    }

    #[tokio::test]
    async fn a_token_passes_only_its_own_key_and_ledger_entry() {
        let (ours, recorded) = (signer(), || Recorded::for_tests(Terms::default()));
        let token = ours.sign(&recorded()).await.unwrap();
        ours.check(&token, &recorded()).unwrap();
        let claims = jwt::verify(&token, &ours.key.public).unwrap();
        assert_eq!(
            [&claims["sun"], &claims["exp"], &claims["jti"]],
            [&json!("alice"), &json!(20), &json!("0000000000000007")]
        );
        assert!(signer().check(&token, &recorded()).is_err());
        assert!(
            ours.check(&token, &Recorded { user: VerifiedUser::for_tests("bob"), ..recorded() })
                .is_err()
        );
    }
}
