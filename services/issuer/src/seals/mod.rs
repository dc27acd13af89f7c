//! The issuer trusts no store. What it reads from one, it checks against a seal.

mod grant;
mod keys;
mod maintenance;

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Result, ensure};
use gatepass_clock::Clock;
use gatepass_config::Reloading;
use gatepass_model::{
    gateway::Terms,
    grant::{Grant, GrantError, GrantRecord},
    transaction::{ApprovalRequest, TransactionError},
};
use gatepass_proto::{
    Fault,
    convert::required,
    transactions::{self as pb, grant_service_client::GrantServiceClient},
};
use gatepass_rpc::Channel;
use gatepass_telemetry::metrics;
pub(crate) use grant::{Presented, SKEW, SealedGrant};
pub(crate) use keys::SealingKey;
pub use keys::SealingKeys;
pub use maintenance::{Maintenance, Tally};

use crate::Config;

pub(crate) struct Seals {
    /// There are none at a site that has not begun to seal.
    keys: Reloading<Option<Arc<SealingKeys>>>,
    transactions: Channel,
    pub clock: Clock,
}

/// A grant that matches its seal, for a code or token that was made for it. Only this file can make one.
pub(crate) struct CheckedGrant {
    grant: Grant,
    /// Absent at a site that does not seal.
    pub seal: Option<SealedGrant>,
}

impl Seals {
    pub fn new(config: &Config, transactions: Channel, clock: Clock) -> Result<Self> {
        let path = config.sealing_keys_path();
        // Once the site seals, losing the file must not turn the checks off.
        let is_needed = AtomicBool::new(config.sealing_keys.is_some());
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

    /// Gives nothing at a site that does not seal.
    pub async fn open_request(
        &self,
        token: &str,
        seal: &[u8],
    ) -> Result<Option<ApprovalRequest>, Fault> {
        let Some(keys) = self.keys() else {
            return if seal.is_empty() { Ok(None) } else { Err(no_keys()) };
        };
        match gatepass_seal::open(&keys.request_keys(), token, seal) {
            Some(request) if self.clock.now() >= request.expires_at + SKEW => {
                Err(TransactionError::Expired.into())
            }
            Some(request) => Ok(Some(request)),
            None => Err(self.refuse_request().await),
        }
    }

    pub async fn refuse_request(&self) -> Fault {
        self.alert(
            "bad_seal",
            "A request that was waiting for its user did not match its seal, and was refused.",
        )
        .await;
        gatepass_seal::refusal()
    }

    pub fn seal_grant(&self, record: GrantRecord, terms: Terms) -> Result<Vec<u8>, Fault> {
        let keys = self.keys().ok_or_else(no_keys)?;
        SealedGrant::approved(record, terms).seal(keys.in_use()).map_err(Fault::internal)
    }

    /// `stored` and `seal` are what the transactions service has found for `presented`.
    pub async fn check_grant(
        &self,
        stored: Option<pb::Grant>,
        seal: &[u8],
        presented: Presented<'_>,
    ) -> Result<CheckedGrant, Fault> {
        let stored: Grant = required("grant", stored).map_err(Fault::internal)?;
        let Some(keys) = self.keys() else {
            // Old grants are sealed before the issuer gets its first key, and must work meanwhile.
            let can_do_without = seal.is_empty() || SealedGrant::is_adopted(seal);
            return if can_do_without {
                Ok(CheckedGrant { grant: stored, seal: None })
            } else {
                Err(no_keys())
            };
        };
        let id = stored.id.clone();
        let checked = SealedGrant::open(seal, &keys).and_then(|seal| {
            let grant = seal.limit(stored)?;
            seal.check(presented, self.clock.now())?;
            Ok(CheckedGrant { grant, seal: Some(seal) })
        });
        match checked {
            Ok(checked) => Ok(checked),
            Err(why) => {
                self.alert("bad_seal", &format!("Grant {id} was refused: {why}.")).await;
                Err(GrantError::BadSeal.into())
            }
        }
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

impl CheckedGrant {
    /// Gives a new token as its gateway gets it.
    pub fn tag(&self, token: String, expires_at: Option<i64>) -> String {
        match &self.seal {
            Some(seal) if !token.is_empty() => seal.tag(&token, expires_at),
            _ => token,
        }
    }

    pub fn approved_terms(&self) -> Option<&Terms> {
        Some(&self.seal.as_ref()?.terms)
    }
}

impl Deref for CheckedGrant {
    type Target = Grant;

    fn deref(&self) -> &Grant {
        &self.grant
    }
}

fn no_keys() -> Fault {
    Fault::unavailable(
        "this site seals, but this issuer has no sealing keys; copy the file from another issuer or a backup",
    )
}
