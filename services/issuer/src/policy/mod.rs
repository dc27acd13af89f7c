//! May they have it? The issuer asks the registry and the directory itself, whatever the edge has found.

mod clusters;
mod departures;
mod personal;
mod standing;
mod sweep;

use std::{ops::Deref, sync::Arc};

pub(crate) use clusters::{Admitted, refused_account};
use gatepass_config::Features;
use gatepass_model::{
    ConsumerKey, CredentialKind,
    gateway::{Gateway, Terms},
    grant::{Client, GrantError, Holder},
};
use gatepass_proto::{
    Fault, Reason,
    registry::{LookupRequest, lookup_service_client::LookupServiceClient},
};
use gatepass_rpc::Channel;
pub(crate) use standing::GoodStanding;
pub(crate) use sweep::Sweeper;

use crate::directory::Directory;

pub(crate) struct Policy {
    pub registry: Channel,
    pub features: Features,
    pub directory: Option<Arc<Directory>>,
}

/// A gateway that the registry has just said is approved. A signer needs one, for its terms.
pub(crate) struct ApprovedGateway(Gateway);

impl Policy {
    pub async fn gateway(&self, key: &ConsumerKey) -> Result<ApprovedGateway, Fault> {
        let gateway = self.lookup(key).await?;
        gateway.check_approved()?;
        Ok(ApprovedGateway(gateway))
    }

    /// Whatever its status.
    pub async fn lookup(&self, key: &ConsumerKey) -> Result<Gateway, Fault> {
        if let Some(personal) = self.features.personal_gateway(key) {
            return Ok(personal);
        }
        let request = LookupRequest { consumer_key: key.to_string() };
        let found =
            LookupServiceClient::new(self.registry.clone()).lookup(request).await?.into_inner();
        found.into_model(key.clone()).map_err(Fault::internal)
    }

    /// For a request with an OAuth 2 token.
    pub async fn holder(&self, client: Client) -> Result<(Holder, ApprovedGateway), Fault> {
        let gateway = self.gateway(&client.consumer_key).await?;
        let renewal_days = self.features.renewal_days(&gateway);
        Ok((Holder { client, renewal_days }, gateway))
    }
}

impl ApprovedGateway {
    /// The gateway with the stricter of its present terms and those that the user approved.
    pub fn within(
        &self,
        approved: Option<&Terms>,
        kind: CredentialKind,
    ) -> Result<Self, GrantError> {
        let mut gateway = self.0.clone();
        if let Some(approved) = approved {
            gateway.settings.terms =
                approved.stricter(&gateway.settings.terms, kind).ok_or(GrantError::TermsChanged)?;
        }
        Ok(Self(gateway))
    }
}

impl Deref for ApprovedGateway {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.0
    }
}

pub(crate) fn not_offered(what: &str) -> Fault {
    Fault::new(Reason::NotOffered, format!("This site does not offer {what}."))
}
