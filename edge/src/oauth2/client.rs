//! How a gateway proves who it is: by its registered key (RFC 7523), or by a secret.
//! The public client of personal grants proves nothing.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_model::{
    ConsumerKey,
    client::{Assertion, AuthenticatedClient, Client},
};
use gatepass_proto::Fault;
use gatepass_secrets::token;
use percent_encoding::percent_decode_str;

use super::{
    Error,
    assertion::{AssertionRefused, Unverified},
    request::Call,
};
use crate::Edge;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// Gives an approved client that has proved itself. The service that takes it spends its `jti`.
pub async fn authenticate(
    edge: &Edge,
    call: &Call,
    route: &str,
) -> Result<(AuthenticatedClient, Client), Error> {
    let field = |name| call.fields.get(name);
    let (client, assertion) =
        match (call.credentials("Basic"), field("client_secret"), field("client_assertion")) {
            (Some(basic), "", "") => {
                let (id, secret) = split_basic(basic)
                    .ok_or_else(|| Error::client("The Basic header is malformed."))?;
                (by_secret(edge, &id, &secret, call.address).await?, None)
            }
            (None, "", "") if field("client_id") == ConsumerKey::COMPUTERS => {
                (edge.client(ConsumerKey::COMPUTERS).await?, None)
            }
            (None, "", "") => {
                return Err(Error::client("Authenticate with private_key_jwt or a client secret."));
            }
            (None, secret, "") => {
                (by_secret(edge, field("client_id"), secret, call.address).await?, None)
            }
            (None, "", jwt) if field("client_assertion_type") == ASSERTION_TYPE => {
                by_assertion(edge, jwt, route, call.address)
                    .await
                    .map(|(client, assertion)| (client, Some(assertion)))?
            }
            (None, "", _) => {
                return Err(Error::client(format!(
                    "client_assertion_type must be {ASSERTION_TYPE}."
                )));
            }
            _ => return Err(Error::request("Authenticate in one way only.")),
        };
    if call.fields.has("client_id") && *field("client_id") != *client.id() {
        return Err(Error::client("client_id is not the gateway that authenticated."));
    }
    client.check_approved().map_err(Fault::from)?;
    Ok((
        AuthenticatedClient { consumer_key: client.id(), address: call.address, assertion },
        client,
    ))
}

async fn by_secret(edge: &Edge, id: &str, secret: &str, from: IpAddr) -> Result<Client, Error> {
    let client = edge.client(id).await?;
    // Some libraries send a public client's id with an empty secret.
    if client.gateway().is_none() && secret.is_empty() {
        return Ok(client);
    }
    // Comparing hashes gives away nothing of a secret, however long it takes.
    if client.gateway().and_then(|it| it.secret_hash.as_ref()) != Some(&token::hash(secret.trim()))
    {
        edge.report_bad_signature(&client.id(), from).await;
        return Err(Error::client("The client secret is not right."));
    }
    Ok(client)
}

async fn by_assertion(
    edge: &Edge,
    jwt: &str,
    route: &str,
    from: IpAddr,
) -> Result<(Client, Assertion), Error> {
    let refuse = |why| Error::client(format!("The client assertion {why}."));
    let unverified = Unverified::parse(jwt).map_err(refuse)?;
    let client = edge.client(&unverified.gateway).await?;
    let audiences = ["", "/token", route].map(|route| edge.oauth2_url(route));
    let keys = client.gateway().map_or(&[][..], |gateway| &gateway.public_keys);
    let verified = unverified.verify(keys, &audiences, edge.clock.now());
    if matches!(verified, Err(AssertionRefused::Signature)) {
        edge.report_bad_signature(&client.id(), from).await;
    }
    Ok((client, verified.map_err(refuse)?))
}

/// RFC 6749 §2.3.1 has the id percent-encoded, but many clients skip that. Old consumer keys hold
/// colons and secrets do not, so the last colon divides them.
fn split_basic(encoded: &str) -> Option<(String, String)> {
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let (id, secret) = pair.rsplit_once(':')?;
    Some((percent_decode_str(id).decode_utf8().ok()?.into_owned(), secret.to_owned()))
}
