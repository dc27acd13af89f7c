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
    /// Those that the config makes, and not the registry.
    built_in: Vec<Client>,
}

impl Clients {
    pub fn new(registry: Channel, features: &Features) -> Self {
        let staff_pages =
            features.staff.as_ref().map(|staff| Client::Gateway(staff.client().into()));
        Self { registry, built_in: features.computer().into_iter().chain(staff_pages).collect() }
    }

    /// Finds a client whatever its status.
    pub async fn find(&self, id: &ConsumerKey) -> Result<Client, Fault> {
        match self.built_in.iter().find(|client| client.id() == *id) {
            Some(client) => Ok(client.clone()),
            None => Ok(Client::Gateway(self.gateway(id).await?.into())),
        }
    }

    pub async fn gateway(&self, key: &ConsumerKey) -> Result<Gateway, Fault> {
        let request = LookupRequest { consumer_key: key.to_string() };
        let found = LookupServiceClient::new(self.registry.clone()).lookup(request).await?;
        found.into_inner().into_model(key.clone()).map_err(Fault::internal)
    }
}
