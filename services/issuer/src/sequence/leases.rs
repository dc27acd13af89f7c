//! The attempts that this issuer is working on. The transactions service writes off any other.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use gatepass_proto::transactions::{
    ExtendAttemptsRequest, attempt_service_client::AttemptServiceClient,
};
use gatepass_rpc::Channel;
use parking_lot::Mutex;
use tonic::Status;

#[derive(Default)]
pub struct Leases(Mutex<HashMap<String, Instant>>);

/// Keeps an attempt alive until it is dropped.
pub struct Lease<'a>(&'a Leases, String);

impl Leases {
    pub fn hold(&self, id: String) -> Lease<'_> {
        self.0.lock().insert(id.clone(), Instant::now());
        Lease(self, id)
    }

    /// Most attempts end within milliseconds, and are not worth a commit.
    pub async fn extend(
        &self,
        mut transactions: AttemptServiceClient<Channel>,
    ) -> Result<(), Status> {
        let slow = |(id, since): (&String, &Instant)| {
            (since.elapsed() > Duration::from_millis(500)).then(|| id.clone())
        };
        let attempt_ids: Vec<_> = self.0.lock().iter().filter_map(slow).collect();
        if !attempt_ids.is_empty() {
            transactions.extend_attempts(ExtendAttemptsRequest { attempt_ids }).await?;
        }
        Ok(())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
