//! The issuer trusts no store. What it reads from one, it checks against a seal.

mod checked;
mod grant;
mod keys;
mod unsealed;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Result, ensure};
pub(crate) use checked::{CheckedGrant, CheckedRequest, StoredGrant};
use gatepass_config::Reloading;
use gatepass_model::{grant::GrantError, transaction::TransactionError};
use gatepass_proto::{
    Fault,
    transactions::{self as pb, grant_service_client::GrantServiceClient},
};
use gatepass_rpc::Channel;
use gatepass_server::CheckedClock;
use gatepass_telemetry::metrics;
use grant::Mismatch;
pub(crate) use grant::{Presented, SKEW, SealedGrant};
pub(crate) use keys::SealingKey;
pub use keys::SealingKeys;

pub(crate) struct Seals {
    /// There are none at a site that has not begun to seal.
    keys: Reloading<Option<Arc<SealingKeys>>>,
    transactions: Channel,
    pub clock: CheckedClock,
}

impl Seals {
    pub fn new(
        path: PathBuf,
        is_needed: bool,
        transactions: Channel,
        clock: CheckedClock,
    ) -> Result<Self> {
        // Once the site seals, losing the file must not turn the checks off.
        let is_needed = AtomicBool::new(is_needed);
        let keys = Reloading::new(vec![path.clone()], move || {
            if matches!(path.try_exists(), Ok(false)) {
                ensure!(
                    !is_needed.load(Ordering::Relaxed),
                    "{} does not exist; copy it from another issuer or a backup, or make it with `gatepass seal grants`",
                    path.display()
                );
                return Ok(None);
            }
            is_needed.store(true, Ordering::Relaxed);
            SealingKeys::read(&path).map(Arc::new).map(Some)
        })?;
        Ok(Self { keys, transactions, clock })
    }

    pub fn keys(&self) -> Option<Arc<SealingKeys>> {
        Option::clone(&self.keys.get())
    }

    pub async fn open_request(
        &self,
        token: &str,
        seal: &[u8],
        stored: Option<&pb::ApprovalRequest>,
    ) -> Result<CheckedRequest, Fault> {
        let Some(keys) = self.keys() else { return unsealed::request(seal, stored) };
        match gatepass_proto::seal::open(&keys.request_keys(), token, seal) {
            Some(request) if self.clock.now() >= request.expires_at + SKEW => {
                Err(TransactionError::Expired.into())
            }
            Some(request) => {
                Ok(CheckedRequest { purpose: request.purpose, sealed: Some((request.terms, keys)) })
            }
            None => Err(self.refuse_request().await),
        }
    }

    pub async fn refuse_request(&self) -> Fault {
        self.alert(
            "bad_seal",
            "A request that was waiting for its user did not match its seal, and was refused.",
        )
        .await;
        gatepass_proto::seal::refusal()
    }

    /// `stored` is what the transactions service has found for `presented`.
    pub async fn check_grant(
        &self,
        stored: StoredGrant,
        presented: Presented<'_>,
    ) -> Result<CheckedGrant, Fault> {
        let Some(keys) = self.keys() else { return unsealed::grant(stored) };
        let id = stored.grant.id.clone();
        match self.match_seal(&keys, stored, presented) {
            Ok(checked) => Ok(checked),
            Err(Mismatch::Damaged) => {
                tracing::warn!(grant = &*id, "a token had a wrong tag");
                Err(GrantError::Unknown.into())
            }
            Err(Mismatch::Expired) if self.clock.read().is_suspect => {
                Err(Fault::unavailable("a token has expired only by a clock that may be wrong"))
            }
            Err(why) => {
                self.alert("bad_seal", &format!("Grant {id} was refused: {why}.")).await;
                Err(GrantError::BadSeal.into())
            }
        }
    }

    /// The same for a proof that the store has not judged, so a mismatch is no sign of tampering.
    pub fn try_grant(&self, stored: StoredGrant, presented: Presented<'_>) -> Option<CheckedGrant> {
        match self.keys() {
            Some(keys) => self.match_seal(&keys, stored, presented).ok(),
            None => unsealed::grant(stored).ok(),
        }
    }

    fn match_seal(
        &self,
        keys: &SealingKeys,
        stored: StoredGrant,
        presented: Presented<'_>,
    ) -> Result<CheckedGrant, Mismatch> {
        let seal = SealedGrant::open(&stored.seal, keys)?;
        let grant = seal.limit(stored.grant)?;
        seal.check(presented, self.clock.now())?;
        let is_code = matches!(presented, Presented::Code(_));
        Ok(CheckedGrant {
            token_scope: stored.token_scope.within(&grant.scope),
            grant,
            nonce: seal.record.code.nonce.clone().filter(|_| is_code),
            seal: Some(seal),
        })
    }

    /// The alert goes through the very service that may be at fault, so the log and the metric say it too.
    pub async fn alert(&self, rule: &'static str, what: &str) {
        tracing::error!(rule, what, "a store may have been tampered with");
        metrics::tampering(rule);
        let summary = format!("{what} Someone may have changed the transactions database.");
        let request = pb::ReportFindingRequest { rule: rule.to_owned(), summary };
        if let Err(status) =
            GrantServiceClient::new(self.transactions.clone()).report_finding(request).await
        {
            tracing::warn!(error = status.message(), "an alert was not recorded");
        }
    }
}
