//! Seals each request as it arrives, with a key that the issuer lends.

use std::{convert::Infallible, sync::Arc, time::Duration};

use gatepass_model::{
    LifetimeLimits, Terms,
    client::Client,
    request::{ApprovalRequest, Purpose},
    transaction::LIFE,
};
use gatepass_proto::{
    Fault,
    convert::{required, required_lifetime},
    issuer::{GetRequestKeysRequest, ReportBadSealRequest, seal_service_client::SealServiceClient},
    seal,
    transactions::{DescribeResponse, OpenRequest, open_request::Sender},
};
use gatepass_rpc::Channel;
use gatepass_secrets::token;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::Edge;

const FRESH: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(2);

/// The issuer's latest answer. It is kept while the issuer is away, so requests can still begin.
#[derive(Default)]
pub struct RequestKeys(Mutex<Option<Arc<IssuerAnswer>>>);

struct IssuerAnswer {
    /// There are none at a site that does not seal.
    keys: Vec<String>,
    lifetimes: LifetimeLimits,
    at: Instant,
}

impl Edge {
    /// Seals a request and starts its transaction, and gives its token. `purpose` is given the
    /// issuer's limits on lifetimes. A request with a user code is sealed under that.
    pub(crate) async fn begin(
        &self,
        sender: Sender,
        terms: Terms,
        user_code: Option<&str>,
        purpose: impl FnOnce(LifetimeLimits) -> Purpose,
    ) -> Result<String, Fault> {
        let (known, token) = (self.request_keys().await?, token::secret());
        let request = ApprovalRequest {
            purpose: purpose(known.lifetimes),
            terms,
            expires_at: self.clock.now() + LIFE,
        };
        let seal = |key: &String| seal::seal(key, user_code.unwrap_or(&token), request.clone());
        let seal = known.keys.first().map(seal).unwrap_or_default();
        let (request, sender) = (Some(request.into()), Some(sender));
        self.flow().open(OpenRequest { request, token: token.clone(), seal, sender }).await?;
        Ok(token)
    }

    pub(crate) async fn seals_requests(&self) -> Result<bool, Fault> {
        Ok(!self.request_keys().await?.keys.is_empty())
    }

    /// Gives a request as it was sealed, whatever the store says, with its client if it has one.
    pub(crate) async fn open_request(
        &self,
        token: &str,
        stored: &DescribeResponse,
    ) -> Result<(ApprovalRequest, Option<Client>), Fault> {
        let sealed = self.open_seal(token, &stored.seal).await?;
        let is_sealed = sealed.is_some();
        let as_stored = || required("request", stored.request.clone()).map_err(Fault::internal);
        let mut request = sealed.map_or_else(as_stored, Ok)?;
        let Some(client) = request.purpose.client() else { return Ok((request, None)) };
        let client = self.clients.find(&client.consumer_key).await?;
        if !is_sealed {
            // A site that does not seal keeps no terms with a request.
            request.terms = client.terms();
        }
        Ok((request, Some(client)))
    }

    /// Gives nothing at a site that does not seal.
    async fn open_seal(&self, token: &str, seal: &[u8]) -> Result<Option<ApprovalRequest>, Fault> {
        let open = |answer: &IssuerAnswer| match seal::open(&answer.keys, token, seal) {
            None if !answer.keys.is_empty() || !seal.is_empty() => Err(seal::refusal()),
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
        if known.is_none_or(|answer| answer.keys.is_empty() || answer.at.elapsed() > FRESH) {
            // Readiness already tells of an issuer that is away.
            let _ = self.ask_for_request_keys().await;
        }
        Ok(())
    }

    async fn request_keys(&self) -> Result<Arc<IssuerAnswer>, Fault> {
        let known = self.request_keys.0.lock().clone();
        match known {
            Some(answer) => Ok(answer),
            None => self.fetch_request_keys().await,
        }
    }

    async fn fetch_request_keys(&self) -> Result<Arc<IssuerAnswer>, Fault> {
        self.ask_for_request_keys().await.map_err(|error| {
            Fault::unavailable(format!("the issuer gave no key for requests: {error}"))
        })
    }

    async fn ask_for_request_keys(&self) -> anyhow::Result<Arc<IssuerAnswer>> {
        let answer =
            timeout(TIMEOUT, self.seal_service().get_request_keys(GetRequestKeysRequest {}))
                .await??
                .into_inner();
        let lifetimes = LifetimeLimits {
            default: required_lifetime(answer.default_lifetime_seconds)?,
            max: required_lifetime(answer.max_lifetime_seconds)?,
        };
        let answer = Arc::new(IssuerAnswer { keys: answer.keys, lifetimes, at: Instant::now() });
        *self.request_keys.0.lock() = Some(Arc::clone(&answer));
        Ok(answer)
    }

    fn seal_service(&self) -> SealServiceClient<Channel> {
        SealServiceClient::new(self.issuer.clone())
    }
}
