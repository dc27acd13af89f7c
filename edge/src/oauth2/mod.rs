//! OAuth 2.0 with OpenID Connect: the authorization code flow, as RFC 9700 advises.

mod assertion;
mod authorize;
mod client;
pub mod clusters;
mod details;
mod device;
mod discovery;
mod error;
mod exchange;
mod getcert;
mod introspect;
pub mod krl;
mod personal;
mod request;
mod resources;
pub mod revocations;
mod token;

use std::sync::Arc;

use axum::{
    http::header,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
pub use error::Error;
use gatepass_config::{Features, PublicUrl};
use gatepass_model::CredentialKind;
use gatepass_proto::issuer::token_service_client::TokenServiceClient;
use gatepass_rpc::Channel;

use crate::{Edge, account, registration::api};

/// RFC 8414 §3.1 puts the issuer's path after the well-known one, and so outside all other routes.
pub fn metadata_route(issuer: &PublicUrl) -> (String, MethodRouter<Arc<Edge>>) {
    (format!("/.well-known/oauth-authorization-server{}", issuer.path()), get(discovery::metadata))
}

pub fn routes(features: &Features) -> Vec<(String, MethodRouter<Arc<Edge>>)> {
    let mut routes = vec![
        ("/.well-known/openid-configuration", get(discovery::metadata)),
        ("/.well-known/oauth-authorization-server", get(discovery::metadata)),
        ("/jwks", get(discovery::jwks)),
        ("/authorize", get(authorize::authorize).post(authorize::authorize)),
        ("/token", get(token::token).post(token::token)),
        ("/userinfo", get(token::userinfo).post(token::userinfo)),
        ("/revoke", post(token::revoke)),
        ("/introspect", post(introspect::introspect)),
        ("/getcert", get(getcert::getcert).post(getcert::getcert)),
        ("/clusters", get(clusters::list)),
        ("/register", post(api::register).get(api::read).put(api::update)),
        ("/account", get(account::show).post(account::submit)),
    ];
    if features.has_device_flow() {
        routes.extend([
            ("/device_authorization", post(device::begin)),
            ("/device", get(device::show).post(device::submit)),
        ]);
    }
    let offered = features.offered_scope();
    for &kind in
        CredentialKind::ALL.iter().filter(|&&each| offered.clusters_by(each).next().is_some())
    {
        match kind {
            CredentialKind::Ssh => {
                routes.extend([
                    ("/sshcert", post(clusters::sshcert)),
                    ("/krl", get(krl::krl)),
                    ("/revocations", get(revocations::follow)),
                ]);
            }
            CredentialKind::Slurm => routes.push(("/slurmtoken", post(clusters::slurmtoken))),
            CredentialKind::X509 | CredentialKind::Jwt => {}
        }
    }
    let routes = routes.into_iter().map(|(route, handler)| (route.to_owned(), handler));
    routes.chain(resources::routes(features)).collect()
}

/// Whether programs call this endpoint, so that a refusal there is JSON and not a page.
pub fn is_for_programs(endpoint: &str) -> bool {
    matches!(
        endpoint,
        "token"
            | "getcert"
            | "sshcert"
            | "slurmtoken"
            | "clusters"
            | "resources"
            | "sign"
            | "userinfo"
            | "revoke"
            | "revocations"
            | "introspect"
            | "device_authorization"
    )
}

impl Edge {
    /// The URL of an endpoint. With no route, it is the issuer's identifier.
    pub(crate) fn oauth2_url(&self, route: &str) -> String {
        self.features
            .oauth2
            .as_ref()
            .map(|oauth2| format!("{}{route}", oauth2.url))
            .unwrap_or_default()
    }

    fn tokens(&self) -> TokenServiceClient<Channel> {
        TokenServiceClient::new(self.issuer.clone())
    }
}

pub fn json_reply(body: &impl ToString) -> Response {
    json_bytes(body.to_string().into())
}

fn json_bytes(body: axum::body::Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json"), (header::PRAGMA, "no-cache")], body)
        .into_response()
}
