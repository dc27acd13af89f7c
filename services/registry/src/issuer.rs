//! The line to the issuer, which alone can ask the directory about staff and users.

use std::time::Duration;

use gatepass_proto::{Fault, Reason, issuer::staff_service_client::StaffServiceClient};
use gatepass_rpc::{Channel, Dialer, Role};
use tokio::{sync::OnceCell, time::timeout};

/// A staff page must not hang on an issuer that is frozen, or behind a firewall.
const PATIENCE: Duration = Duration::from_secs(5);

/// It is dialled only when first needed, since many sites never need it.
#[derive(Default)]
pub struct Issuer {
    dialer: Option<Dialer>,
    channel: OnceCell<Channel>,
}

impl Issuer {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer: Some(dialer), channel: OnceCell::new() }
    }

    pub async fn call<T, F>(
        &self,
        call: impl FnOnce(StaffServiceClient<Channel>) -> F,
    ) -> Result<T, Fault>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        let dial = async || {
            self.dialer.as_ref().and_then(|dialer| dialer.channel(Role::Issuer).ok()).ok_or(())
        };
        let channel = self.channel.get_or_try_init(dial).await;
        let channel = channel.map_err(|()| {
            Fault::new(Reason::NotOffered, "The registry's config names no issuer.")
        })?;
        let answer = timeout(PATIENCE, call(StaffServiceClient::new(channel.clone()))).await;
        Ok(answer
            .map_err(|_| Fault::unavailable("the issuer did not answer in time"))??
            .into_inner())
    }
}
