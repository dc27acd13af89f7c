//! The issuer's bookkeeping around a CA: a lease on its recorded intent, and a result that
//! reaches the ledger.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use gatepass_proto::{
    Fault, Reason,
    transactions::{ExtendAttemptsRequest, attempt_service_client::AttemptServiceClient},
};
use gatepass_rpc::Channel;
use parking_lot::Mutex;
use tonic::{Response, Status};

/// For how long a result is offered to a transactions service that is away.
const PERSISTENCE: Duration = Duration::from_secs(30);

pub(crate) struct Attempts {
    transactions: Channel,
    open: Mutex<HashMap<String, Instant>>,
}

/// Keeps an attempt alive until it is dropped.
pub(crate) struct Lease<'a>(&'a Attempts, String);

impl Attempts {
    pub fn new(transactions: Channel) -> Self {
        Self { transactions, open: Mutex::default() }
    }

    pub fn client(&self) -> AttemptServiceClient<Channel> {
        AttemptServiceClient::new(self.transactions.clone())
    }

    pub fn hold(&self, id: &str) -> Lease<'_> {
        self.open.lock().insert(id.to_owned(), Instant::now());
        Lease(self, id.to_owned())
    }

    /// Most attempts end within milliseconds, and are not worth a commit.
    pub async fn extend(&self) -> Result<(), Status> {
        let slow = |(id, since): (&String, &Instant)| {
            (since.elapsed() > Duration::from_millis(500)).then(|| id.clone())
        };
        let attempt_ids: Vec<_> = self.open.lock().iter().filter_map(slow).collect();
        if !attempt_ids.is_empty() {
            self.client().extend_attempts(ExtendAttemptsRequest { attempt_ids }).await?;
        }
        Ok(())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.0.open.lock().remove(&self.1);
    }
}

/// Repeats an idempotent call while its service is away, so that a restart loses no certificate.
pub(crate) async fn persist<T, F>(call: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let (started, mut pause) = (Instant::now(), Duration::from_millis(20));
    loop {
        match call().await.map_err(Fault::from) {
            Err(fault)
                if fault.reason == Reason::Unavailable && started.elapsed() < PERSISTENCE => {}
            result => return result.map(Response::into_inner),
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
