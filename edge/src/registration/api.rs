//! `/oauth2/register`: RFC 7591 and RFC 7592.

use axum::{
    Extension,
    body::Bytes,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use gatepass_model::{gateway::GatewayProfile, time::DAY};
use gatepass_pages::{ClientAddress, Fields};
use gatepass_proto::{
    Fault, Reason,
    convert::required,
    registry::{ReadRegistrationRequest, RegisterRequest, UpdateRegistrationRequest},
};
use gatepass_secrets::token;
use serde_json::Value;

use super::{
    Registered,
    metadata::{self, Metadata},
};
use crate::{
    Edge, Shared,
    oauth2::{Error, json_reply},
};

pub async fn register(
    State(edge): Shared,
    Extension(address): ClientAddress,
    body: Bytes,
) -> Result<Response, Error> {
    let metadata = Metadata::parse(&body).map_err(refusal)?;
    let mut typed = metadata.typed(None).map_err(refusal)?;
    if let Some(home) = typed.get("home_url").cloned() {
        typed.entry("error_url".to_owned()).or_insert(home);
    }
    let request = RegisterRequest {
        public_key: metadata.key().map_err(refusal)?,
        wants_secret: metadata.wants_secret().map_err(refusal)?,
        seed: token::secret(),
        needs_token: true,
        ..RegisterRequest::default()
    };
    let Registered { gateway, token, secret } =
        edge.register(typed, request, address).await.map_err(refusal)?;
    let mut reply = record(&edge, &gateway, &token);
    if !secret.is_empty() {
        (reply["client_secret"], reply["client_secret_expires_at"]) = (secret.into(), 0.into());
        if let Some(method) = metadata.text("token_endpoint_auth_method") {
            reply["token_endpoint_auth_method"] = method.into();
        }
    }
    Ok((StatusCode::CREATED, json_reply(&reply)).into_response())
}

pub async fn read(
    State(edge): Shared,
    headers: HeaderMap,
    query: Fields,
) -> Result<Response, Error> {
    let token = bearer(&headers);
    Ok(json_reply(&record(&edge, &find(&edge, &query, token).await?, token)))
}

pub async fn update(
    State(edge): Shared,
    headers: HeaderMap,
    query: Fields,
    body: Bytes,
) -> Result<Response, Error> {
    let token = bearer(&headers);
    let gateway = find(&edge, &query, token).await?;
    let update = async {
        let metadata = Metadata::parse(&body)?;
        if metadata.text("client_id").is_some_and(|id| *id != *gateway.consumer_key) {
            return Err(Fault::invalid("client_id", "It is not this gateway's."));
        }
        // What is only sent back must not be checked again: staff may have allowed a cluster early.
        let (before, mut typed) = (gateway.typed_as_requested(), metadata.typed(Some(&gateway))?);
        typed.retain(|field, text| before.get(field) != Some(text));
        edge.check_offered(&typed)?;
        let request = UpdateRegistrationRequest {
            consumer_key: gateway.consumer_key.to_string(),
            registration_token: token.to_owned(),
            typed: typed.into_iter().collect(),
            public_key: metadata.key()?,
            overlap_seconds: metadata.seconds("key_overlap_seconds", DAY)?,
        };
        let updated = edge.registrations().update_registration(request).await?.into_inner();
        required("gateway", updated.gateway).map_err(Fault::internal)
    };
    Ok(json_reply(&record(&edge, &update.await.map_err(refusal)?, token)))
}

async fn find(edge: &Edge, query: &Fields, token: &str) -> Result<GatewayProfile, Error> {
    let request = ReadRegistrationRequest {
        consumer_key: query.get("client_id").to_owned(),
        registration_token: token.to_owned(),
    };
    let found = edge.registrations().read_registration(request).await.map_err(Error::bearer)?;
    Ok(required("gateway", found.into_inner().gateway).map_err(Fault::internal)?)
}

fn bearer(headers: &HeaderMap) -> &str {
    let sent = headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
    sent.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")).map_or("", |(_, it)| it.trim())
}

fn record(edge: &Edge, gateway: &GatewayProfile, token: &str) -> Value {
    let mut record = metadata::of(gateway);
    record["issuer"] = edge.oauth2_url("").into();
    record["registration_client_uri"] = edge.record_url(gateway).into();
    record["registration_access_token"] = token.into();
    record
}

/// RFC 7591 §3.2.2.
fn refusal(fault: Fault) -> Error {
    match fault.reason {
        Reason::InvalidField => {
            let mistakes: Vec<_> = fault
                .mistakes()
                .map(|(field, why)| format!("{}: {why}", metadata::member_for(field)))
                .collect();
            let is_redirect = fault.mistakes().all(|(field, _)| field == "redirect_uris");
            Error::new(
                if is_redirect { "invalid_redirect_uri" } else { "invalid_client_metadata" },
                mistakes.join(" "),
            )
        }
        Reason::Forbidden => Error::new("access_denied", fault.message),
        Reason::GrantInvalid => Error::new("invalid_token", fault.message),
        _ => fault.into(),
    }
}
