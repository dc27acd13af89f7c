//! Tokens for Slurm's `auth/jwt`. Slurm reads the user from `sun`, and checks only `exp` beside it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use gatepass_config::Slurm;
use gatepass_model::{ClusterId, Username, gateway::Terms};
use gatepass_proto::Fault;
use serde_json::{Value, json};

use super::{
    ClusterKey, Description, Recorded, Signer,
    jwt::{KeyFile, KeySet},
};

pub(super) struct SlurmKeys {
    cluster: ClusterId,
    keys: KeyFile,
}

struct SlurmSigner {
    cluster: ClusterId,
    keys: Arc<KeySet>,
}

impl SlurmKeys {
    pub fn new(cluster: &ClusterId, config: &Slurm) -> Result<Self> {
        let path = &config.signing_keys;
        ensure!(
            !matches!(path.try_exists(), Ok(false)),
            "{} does not exist; make it with `gatepass slurm rotate-key --cluster {cluster}`",
            path.display()
        );
        Ok(Self { cluster: cluster.clone(), keys: KeySet::watch(path)? })
    }
}

impl ClusterKey for SlurmKeys {
    fn public(&self) -> String {
        self.keys.get().jwks.clone()
    }

    fn ids(&self) -> Vec<String> {
        self.keys.get().ids.clone()
    }

    fn signer(&self, _: &str) -> Result<Box<dyn Signer>, Fault> {
        Ok(Box::new(SlurmSigner { cluster: self.cluster.clone(), keys: self.keys.get() }))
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
            ca: self.keys.ids[0].clone(),
            detail: "A token for Slurm, whose jti is the serial.".to_owned(),
        }
    }

    async fn sign(&self, recorded: &Recorded) -> Result<String> {
        self.keys.sign(&self.claims(recorded))
    }

    fn check(&self, token: &str, recorded: &Recorded) -> Result<()> {
        ensure!(
            self.keys.verify(token)? == self.claims(recorded),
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
    use crate::{identity::VerifiedUser, signers::jwt};

    fn signer() -> SlurmSigner {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        jwt::rotate(&path).unwrap();
        SlurmSigner { cluster: ClusterId::default(), keys: KeySet::read(&path).unwrap().into() }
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
        let claims = ours.keys.verify(&token).unwrap();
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
