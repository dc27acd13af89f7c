//! May they have it? The issuer asks the registry and the directory itself, whatever the edge has found.
//!
//! [`Policy::authorize`] asks what holds for every credential. Each kind has a [`Request`] for the rest.

mod clusters;
mod order;
mod projects;
mod resources;
mod staff;
mod standing;
mod sweep;
mod tokens;
mod x509;

use std::{ops::Deref, sync::Arc};

pub(crate) use clusters::{ClusterCredential, ClusterRequest};
use gatepass_config::Features;
use gatepass_model::{
    ConsumerKey,
    client::{AuthenticatedClient, Client, Holder},
};
use gatepass_proto::{Fault, Reason};
use gatepass_rpc::Clients;
use gatepass_server::CheckedClock;
use order::Approval;
pub(crate) use order::{Consent, Order, Request};
pub(crate) use resources::{KeyProof, LoginRequest, ResourceRequest, ResourceToken};
pub(crate) use staff::StaffRequest;
pub(crate) use standing::GoodStanding;
pub(crate) use sweep::Sweeper;
pub(crate) use tokens::{NewTokens, TokenRequest};
pub(crate) use x509::{CaRequest, Certificate, X509Request};

use crate::{directory::Directory, revocations::Revocations};

pub(crate) struct Policy {
    pub clients: Clients,
    pub features: Features,
    pub directory: Option<Arc<Directory>>,
    pub revocations: Arc<Revocations>,
    pub clock: CheckedClock,
}

/// A client that the site has just been found to allow.
pub(crate) struct ApprovedClient(Client);

impl Policy {
    pub async fn client(&self, id: &ConsumerKey) -> Result<ApprovedClient, Fault> {
        let client = self.clients.find(id).await?;
        client.check_approved()?;
        Ok(ApprovedClient(client))
    }

    /// For a request with an OAuth 2 token.
    pub async fn holder(
        &self,
        caller: AuthenticatedClient,
    ) -> Result<(Holder, ApprovedClient), Fault> {
        let client = self.client(&caller.consumer_key).await?;
        Ok((Holder { client: caller, renewal_days: self.features.renewal_days(&client) }, client))
    }
}

impl Deref for ApprovedClient {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

pub(crate) fn not_offered(what: &str) -> Fault {
    Fault::new(Reason::NotOffered, format!("This site does not offer {what}."))
}
