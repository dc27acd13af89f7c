//! Seals each request as it arrives, with a key that the issuer lends.

use std::{convert::Infallible, sync::Arc, time::Duration};

use gatepass_model::{
    LifetimeLimits,
    gateway::Terms,
    transaction::{ApprovalRequest, LIFE, Purpose},
};
use gatepass_proto::{
    Fault,
    convert::required_lifetime,
    issuer::{GetRequestKeysRequest, ReportBadSealRequest, seal_service_client::SealServiceClient},
};
use gatepass_rpc::Channel;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::Edge;

const FRESH: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(2);

/// The issuer's latest answer. It is kept while the issuer is away, so requests can still begin.
#[derive(Default)]
pub struct RequestKeys(Mutex<Option<Arc<Lent>>>);

struct Lent {
    /// There are none at a site that does not seal.
    keys: Vec<String>,
    lifetimes: LifetimeLimits,
    at: Instant,
}

impl Edge {
    /// `name` is the request's token, or its user code. `purpose` is given the issuer's limits on
    /// lifetimes. The seal is empty at a site that does not seal.
    pub(crate) async fn seal(
        &self,
        name: &str,
        terms: &Terms,
        purpose: impl FnOnce(LifetimeLimits) -> Purpose,
    ) -> Result<Vec<u8>, Fault> {
        let lent = self.request_keys().await?;
        let Some(key) = lent.keys.first() else { return Ok(Vec::new()) };
        let request = ApprovalRequest {
            purpose: purpose(lent.lifetimes),
            terms: terms.clone(),
            expires_at: self.clock.now() + LIFE,
        };
        Ok(gatepass_seal::seal(key, name, request))
    }

    /// Gives nothing at a site that does not seal.
    pub(crate) async fn open_seal(
        &self,
        token: &str,
        seal: &[u8],
    ) -> Result<Option<ApprovalRequest>, Fault> {
        let open = |lent: &Lent| match gatepass_seal::open(&lent.keys, token, seal) {
            None if !lent.keys.is_empty() || !seal.is_empty() => Err(gatepass_seal::refusal()),
            opened => Ok(opened),
        };
        if let Ok(opened) = open(&*self.request_keys().await?) {
            return Ok(opened);
        }
        // Another edge may have a newer key.
        let opened = open(&*self.fetch_request_keys().await?);
        if opened.is_err() {
            tracing::error!("a request has a bad seal");
            self.seal_service().report_bad_seal(ReportBadSealRequest {}).await?;
        }
        opened
    }

    /// A site that does not seal is asked every time, so that its first key is used at once.
    pub(crate) async fn refresh_request_keys(&self) -> Result<(), Infallible> {
        let known = self.request_keys.0.lock().clone();
        if known.is_none_or(|lent| lent.keys.is_empty() || lent.at.elapsed() > FRESH) {
            // Readiness already tells of an issuer that is away.
            let _ = self.ask_for_request_keys().await;
        }
        Ok(())
    }

    async fn request_keys(&self) -> Result<Arc<Lent>, Fault> {
        let known = self.request_keys.0.lock().clone();
        match known {
            Some(lent) => Ok(lent),
            None => self.fetch_request_keys().await,
        }
    }

    async fn fetch_request_keys(&self) -> Result<Arc<Lent>, Fault> {
        self.ask_for_request_keys().await.map_err(|error| {
            Fault::unavailable(format!("the issuer gave no key for requests: {error}"))
        })
    }

    async fn ask_for_request_keys(&self) -> anyhow::Result<Arc<Lent>> {
        let answer =
            timeout(TIMEOUT, self.seal_service().get_request_keys(GetRequestKeysRequest {}))
                .await??
                .into_inner();
        let lifetimes = LifetimeLimits {
            default: required_lifetime(answer.default_lifetime_seconds)?,
            max: required_lifetime(answer.max_lifetime_seconds)?,
        };
        let lent = Arc::new(Lent { keys: answer.keys, lifetimes, at: Instant::now() });
        *self.request_keys.0.lock() = Some(Arc::clone(&lent));
        Ok(lent)
    }

    fn seal_service(&self) -> SealServiceClient<Channel> {
        SealServiceClient::new(self.issuer.clone())
    }
}
