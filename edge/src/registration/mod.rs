//! How a gateway joins: by a form (paper §2.2), or by RFC 7591. Then it keeps its record by RFC 7592.

pub mod api;
pub mod form;
mod jwk;
mod metadata;

use std::net::IpAddr;

use gatepass_model::{
    Invalid,
    gateway::{DETAILS, GatewayProfile, Typed},
};
use gatepass_pages::settings::Targets;
use gatepass_proto::{
    Fault,
    convert::required,
    registry::{
        GatewayDetails, RegisterRequest, RegisterResponse,
        registration_service_client::RegistrationServiceClient,
    },
};
use gatepass_rpc::Channel;

use crate::Edge;

struct Registered {
    gateway: GatewayProfile,
    /// Both are empty if the same gateway was registered from another page.
    token: String,
    secret: String,
}

impl Edge {
    /// `request` has all but the details, the settings and what the site adds.
    async fn register(
        &self,
        mut typed: Typed,
        request: RegisterRequest,
        address: IpAddr,
    ) -> Result<Registered, Fault> {
        let [name, home_url, error_url, email] =
            DETAILS.map(|(field, _)| typed.remove(field).unwrap_or_default());
        let urls: Vec<_> = self
            .service_urls()
            .await
            .into_iter()
            .map(|(label, url)| format!("{label}: {url}"))
            .collect();
        self.check_offered(&typed)?;
        let request = RegisterRequest {
            details: Some(GatewayDetails { name, home_url, error_url, email }),
            typed: typed.into_iter().collect(),
            address: address.to_string(),
            service_urls: urls.join("\n"),
            ..request
        };
        let RegisterResponse { gateway, registration_token, client_secret, .. } =
            self.registrations().register(request).await?.into_inner();
        let gateway = required("gateway", gateway).map_err(Fault::internal)?;
        Ok(Registered { gateway, token: registration_token, secret: client_secret })
    }

    /// Only those of the protocols that the site serves.
    async fn service_urls(&self) -> Vec<(&'static str, String)> {
        let oauth2 =
            self.features.oauth2.iter().map(|it| ("OAuth 2 issuer URL", it.url.to_string()));
        oauth2
            .chain(
                self.offer()
                    .await
                    .x509
                    .then(|| ("OAuth 1.0a service URL (RSA keys only)", self.url.to_string())),
            )
            .collect()
    }

    fn targets(&self) -> Targets {
        Targets {
            clusters: self.features.cluster_names(),
            resources: self.features.resource_names(),
        }
    }

    /// Staff would otherwise approve a name that gives the gateway nothing.
    fn check_offered(&self, typed: &Typed) -> Result<(), Fault> {
        let Targets { clusters, resources } = self.targets();
        let mistakes = [("clusters", clusters), ("resources", resources)].into_iter().filter_map(
            |(field, known)| {
                let mut ids = typed.get(field)?.split(|c: char| c == ',' || c.is_whitespace());
                let is_wrong =
                    ids.any(|id| !id.is_empty() && !known.contains_key(&id.to_ascii_lowercase()));
                let known = known.into_keys().collect::<Vec<_>>().join(", ");
                let known = if known.is_empty() { "none" } else { &known };
                is_wrong.then(|| {
                    Invalid::new(field, format!("Choose among this site's {field}: {known}."))
                })
            },
        );
        Fault::unless_none(mistakes.collect())
    }

    fn record_url(&self, gateway: &GatewayProfile) -> String {
        crate::callback::with_parameters(
            &self.oauth2_url("/register"),
            &[("client_id", &gateway.consumer_key)],
        )
    }

    fn registrations(&self) -> RegistrationServiceClient<Channel> {
        RegistrationServiceClient::new(self.registry.clone())
    }
}
