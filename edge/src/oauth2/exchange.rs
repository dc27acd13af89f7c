//! RFC 8693: any credential but X.509, in one request.

use axum::response::Response;
use gatepass_model::{
    ClusterId, CredentialKind,
    client::AuthenticatedClient,
    oauth2::{AccessToken, RefreshToken},
    text,
    time::parse_seconds,
};
use gatepass_proto::{
    convert::or_empty,
    issuer::{ExchangeRequest, ExchangeResponse, exchange_request::Subject},
};
use serde_json::{Value, json};

use super::{Error, json_reply, request::Call, resources};
use crate::Edge;

pub const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const REFRESH_TOKEN: &str = "urn:ietf:params:oauth:token-type:refresh_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const SSH_CERTIFICATE: &str = "urn:gatepass:token-type:ssh-certificate";

pub async fn exchange(
    edge: &Edge,
    call: &Call,
    client: AuthenticatedClient,
) -> Result<Response, Error> {
    let (field, token) = (|name| text::trim(call.fields.get(name)), call.require("subject_token")?);
    let subject = match &*call.require("subject_token_type")? {
        ACCESS_TOKEN => Subject::AccessToken(AccessToken::parse(text::trim(&token)).for_grpc()),
        REFRESH_TOKEN => Subject::RefreshToken(RefreshToken::parse(text::trim(&token)).for_grpc()),
        _ => {
            return Err(Error::request(format!(
                "subject_token_type must be {REFRESH_TOKEN} or {ACCESS_TOKEN}."
            )));
        }
    };
    if call.fields.has("actor_token") {
        return Err(Error::request("This site takes no actor_token."));
    }
    let mut wanted = resources::named(
        edge,
        &[call.fields.all("resource"), call.fields.all("audience")].concat(),
    )?;
    let resource = wanted.pop().map(|(id, _)| id);
    if !wanted.is_empty() {
        return Err(Error::new("invalid_target", "An exchange gives a token for one resource."));
    }
    let fits = match field("requested_token_type") {
        "" | ACCESS_TOKEN => true,
        JWT => resource.is_some() || field("scope").starts_with("slurm"),
        other => other == SSH_CERTIFICATE && resource.is_none() && call.fields.has("public_key"),
    };
    if !fits {
        return Err(Error::request(
            "That scope or resource does not give the requested_token_type.",
        ));
    }
    let request = ExchangeRequest {
        client: Some(client.into()),
        subject: Some(subject),
        scope: field("scope").to_owned(),
        resource: or_empty(resource),
        public_key: call.fields.get("public_key").to_owned(),
        lifetime_seconds: parse_seconds("lifetime", field("lifetime"))?,
        nonce: field("nonce").to_owned(),
        key_proof: field("key_proof").to_owned(),
        key_proof_time: field("key_proof_time").parse().unwrap_or(0),
    };
    Ok(json_reply(&reply(edge, edge.tokens().exchange(request).await?.into_inner())?))
}

fn reply(edge: &Edge, bought: ExchangeResponse) -> Result<Value, Error> {
    let kind: CredentialKind = bought.kind.parse()?;
    // §2.2.1: N_A marks what is not an OAuth access token.
    let (issued, token_type) = match kind {
        CredentialKind::Jwt => (ACCESS_TOKEN, "Bearer"),
        CredentialKind::Slurm => (JWT, "N_A"),
        CredentialKind::Ssh | CredentialKind::X509 => (SSH_CERTIFICATE, "N_A"),
    };
    let mut reply = json!({
        "access_token": bought.credential,
        "issued_token_type": issued,
        "token_type": token_type,
        "expires_in": bought.expires_in,
        "expires_at": bought.expires_at,
        "scope": bought.scope,
        "username": bought.username,
    });
    if kind == CredentialKind::Slurm {
        let cluster = edge.features.clusters.get(&bought.cluster.parse::<ClusterId>()?);
        reply["url"] = json!(cluster.and_then(|cluster| cluster.slurm.as_ref()?.url.as_ref()));
    }
    if bought.refresh_expires_in > 0 {
        reply["refresh_expires_in"] = bought.refresh_expires_in.into();
    }
    let optional = [
        ("cluster", bought.cluster),
        ("clusters_key", bought.clusters_key),
        ("clusters_signature", bought.clusters_signature),
    ];
    for (name, value) in optional.into_iter().filter(|(_, value)| !value.is_empty()) {
        reply[name] = value.into();
    }
    Ok(reply)
}
