//! OpenID Connect Discovery, and RFC 8414.

use axum::{extract::State, response::Response};
use gatepass_model::{Permission, confinement::details, text::non_empty};
use gatepass_proto::{
    Fault,
    issuer::{GetKeysRequest, key_service_client::KeyServiceClient},
};
use serde_json::json;

use super::{Error, assertion::ALGORITHMS, device, exchange, json_reply};
use crate::Shared;

pub async fn metadata(State(edge): Shared) -> Response {
    let (offered, personal) = (edge.offered_scope().await, edge.features.personal.is_some());
    let mut methods = vec!["private_key_jwt", "client_secret_basic", "client_secret_post"];
    methods.extend(personal.then_some("none"));
    let mut grant_types = vec!["authorization_code"];
    grant_types.extend((offered.has(&Permission::RENEWAL) || personal).then_some("refresh_token"));
    grant_types.extend(edge.features.has_device_flow().then_some(device::GRANT_TYPE));
    let can_exchange = !edge.features.clusters.is_empty() || !edge.features.resources.is_empty();
    grant_types.extend(can_exchange.then_some(exchange::GRANT_TYPE));
    let mut claims = vec!["sub", "preferred_username", "auth_time", "acr", "amr"];
    if offered.has(&Permission::PROFILE) {
        claims.extend(["name", "email"]);
    }
    let mut metadata = json!({
        "issuer": edge.oauth2_url(""),
        "authorization_endpoint": edge.oauth2_url("/authorize"),
        "token_endpoint": edge.oauth2_url("/token"),
        "userinfo_endpoint": edge.oauth2_url("/userinfo"),
        "revocation_endpoint": edge.oauth2_url("/revoke"),
        "introspection_endpoint": edge.oauth2_url("/introspect"),
        "registration_endpoint": edge.oauth2_url("/register"),
        "jwks_uri": edge.oauth2_url("/jwks"),
        "scopes_supported": offered.names(),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": grant_types,
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": methods,
        "token_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "revocation_endpoint_auth_methods_supported": methods,
        "revocation_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "introspection_endpoint_auth_methods_supported": methods,
        "introspection_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "authorization_details_types_supported": [details::TYPE],
        "run_as_supported": !edge.features.projects.is_empty(),
        "claims_supported": claims,
        "authorization_response_iss_parameter_supported": true,
        "request_uri_parameter_supported": false,
    });
    if edge.features.has_device_flow() {
        metadata["device_authorization_endpoint"] = edge.oauth2_url("/device_authorization").into();
    }
    json_reply(&metadata)
}

pub async fn jwks(State(edge): Shared) -> Result<Response, Error> {
    let keys = KeyServiceClient::new(edge.issuer.clone()).get_keys(GetKeysRequest {}).await?;
    let jwks = non_empty(&keys.get_ref().jwks);
    Ok(json_reply(jwks.ok_or_else(|| Fault::unavailable("a key for ID tokens is away"))?))
}
