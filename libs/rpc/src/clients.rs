//! Finds a client by its id.

use gatepass_config::Features;
use gatepass_model::{ConsumerKey, client::Client, gateway::Gateway};
use gatepass_proto::{
    Fault,
    registry::{LookupRequest, lookup_service_client::LookupServiceClient},
};

use crate::Channel;

/// Nothing is cached, so that a revocation holds at once.
pub struct Clients {
    registry: Channel,
    computer: Option<Client>,
}

impl Clients {
    pub fn new(registry: Channel, features: &Features) -> Self {
        Self { registry, computer: features.computer() }
    }

    /// Finds a client whatever its status.
    pub async fn find(&self, id: &ConsumerKey) -> Result<Client, Fault> {
        match &self.computer {
            Some(computer) if id.is_of_computers() => Ok(computer.clone()),
            _ => Ok(Client::Gateway(self.gateway(id).await?.into())),
        }
    }

    pub async fn gateway(&self, key: &ConsumerKey) -> Result<Gateway, Fault> {
        let request = LookupRequest { consumer_key: key.to_string() };
        let found = LookupServiceClient::new(self.registry.clone()).lookup(request).await?;
        found.into_inner().into_model(key.clone()).map_err(Fault::internal)
    }
}
