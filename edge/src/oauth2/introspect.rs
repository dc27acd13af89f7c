//! RFC 7662: a gateway asks whether one of its own tokens would work.

use axum::{extract::State, response::Response};
use gatepass_model::Scope;
use gatepass_proto::issuer::IntrospectRequest;
use gatepass_secrets::token;
use serde_json::{Value, json};

use super::{Error, client::authenticate, json_reply, request::Call};
use crate::{Edge, Shared};

pub async fn introspect(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let token = call.require("token")?;
    // §2.1 allows a bearer token in place of the client's proof. OA4MP's client sends the token itself.
    let client = match call.lone_bearer() {
        Some(bearer) if token::same(bearer, &token) => None,
        _ => Some(authenticate(&edge, &call, "/introspect").await?.0.into()),
    };
    describe(&edge, IntrospectRequest { client, token, resource: String::new() }).await
}

pub async fn describe(edge: &Edge, request: IntrospectRequest) -> Result<Response, Error> {
    let found = edge.tokens().introspect(request).await?.into_inner();
    if !found.active {
        return Ok(json_reply(&json!({ "active": false })));
    }
    if let Ok(mut claims @ Value::Object(_)) = found.claims.parse() {
        claims["username"] = claims["preferred_username"].clone();
        (claims["active"], claims["token_type"]) = (true.into(), "Bearer".into());
        return Ok(json_reply(&claims));
    }
    let mut reply = json!({
        "active": true,
        "iss": edge.oauth2_url(""),
        "client_id": found.consumer_key,
        "sub": found.subject,
        "username": found.username,
        "scope": found.scope.map(Scope::from).unwrap_or_default().for_client(),
        "exp": found.expires_at,
    });
    if !found.run_as.is_empty() {
        reply["run_as"] = found.run_as.into();
    }
    if !found.is_refresh_token {
        reply["token_type"] = "Bearer".into();
    }
    Ok(json_reply(&reply))
}
