//! How a gateway proves who it is: by its registered key (RFC 7523), or by a secret.

use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_clock::Clock;
use gatepass_model::time::{HOUR, MINUTE};
use gatepass_proto::{registry::LookupResponse, transactions::Client};
use gatepass_secrets::token;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{Error, request::Call};
use crate::Edge;

pub const ALGORITHMS: [Algorithm; 6] = {
    use Algorithm::{PS256, PS384, PS512, RS256, RS384, RS512};
    [RS256, RS384, RS512, PS256, PS384, PS512]
};
const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// Each `jti` is kept until its assertion expires. Libraries default to as much as an hour.
const MAX_ASSERTION_LIFE: i64 = HOUR + 5 * MINUTE;

/// Gives an approved gateway that has proved itself. The service that takes it spends its `jti`.
pub async fn authenticate(edge: &Edge, call: &Call, route: &str) -> Result<Option<Client>, Error> {
    let field = |name| call.fields.get(name);
    let (client, gateway) =
        match (call.credentials("Basic"), field("client_secret"), field("client_assertion")) {
            (Some(basic), "", "") => {
                let (id, secret) = split_basic(basic)
                    .ok_or_else(|| Error::client("The Basic header is malformed."))?;
                by_secret(edge, &id, &secret).await?
            }
            (None, "", "") => {
                return Err(Error::client("Authenticate with private_key_jwt or a client secret."));
            }
            (None, secret, "") => by_secret(edge, field("client_id"), secret).await?,
            (None, "", assertion) if field("client_assertion_type") == ASSERTION_TYPE => {
                by_assertion(edge, assertion, route).await?
            }
            (None, "", _) => {
                return Err(Error::client(format!(
                    "client_assertion_type must be {ASSERTION_TYPE}."
                )));
            }
            _ => return Err(Error::request("Authenticate in one way only.")),
        };
    if call.fields.has("client_id") && field("client_id") != client.consumer_key {
        return Err(Error::client("client_id is not the gateway that authenticated."));
    }
    gateway.check_approved()?;
    Ok(Some(Client { address: call.address.clone(), ..client }))
}

async fn by_secret(edge: &Edge, id: &str, secret: &str) -> Result<(Client, LookupResponse), Error> {
    let gateway = edge.lookup(id).await?;
    // Comparing hashes gives away nothing of a secret, however long it takes.
    if token::hash(secret.trim()) != gateway.secret_hash {
        edge.report_bad_signature(id).await;
        return Err(Error::client("The client secret is not right."));
    }
    Ok((Client { consumer_key: id.to_owned(), ..Client::default() }, gateway))
}

async fn by_assertion(
    edge: &Edge,
    assertion: &str,
    route: &str,
) -> Result<(Client, LookupResponse), Error> {
    let refuse = |why: &str| Error::client(format!("The client assertion {why}."));
    let unverified = jsonwebtoken::dangerous::insecure_decode::<Value>(assertion)
        .map_err(|_| refuse("is not a signed JWT"))?;
    let id = unverified.claims["sub"]
        .as_str()
        .filter(|_| unverified.claims["iss"] == unverified.claims["sub"]);
    let id = id.ok_or_else(|| refuse("must have the consumer key as both iss and sub"))?;
    if !ALGORITHMS.contains(&unverified.header.alg) {
        return Err(refuse("must be signed with RSA, such as RS256"));
    }
    let gateway = edge.lookup(id).await?;

    let mut validation = Validation::new(unverified.header.alg);
    validation.set_required_spec_claims(&["exp", "aud"]);
    validation.set_audience(&["", "/token", route].map(|route| edge.oauth2_url(route)));
    validation.validate_nbf = true;
    let mut verdicts = gateway.public_keys.iter().map(|der| {
        jsonwebtoken::decode::<Value>(assertion, &DecodingKey::from_rsa_der(der), &validation)
            .map_err(jsonwebtoken::errors::Error::into_kind)
    });
    let now = Clock::system().now();
    let claims = match verdicts.find(|verdict| !matches!(verdict, Err(ErrorKind::InvalidSignature)))
    {
        Some(Ok(verified)) => verified.claims,
        Some(Err(ErrorKind::InvalidAudience)) => {
            return Err(refuse(&format!("must have the audience {}", edge.oauth2_url(""))));
        }
        Some(Err(ErrorKind::ExpiredSignature | ErrorKind::ImmatureSignature)) => {
            return Err(refuse(&format!("is not valid at the server's time, which is {now}")));
        }
        Some(Err(_)) => return Err(refuse("needs exp and aud")),
        None => {
            edge.report_bad_signature(id).await;
            return Err(refuse("is not signed by the gateway's key"));
        }
    };
    let expires_at = claims["exp"].as_i64().filter(|&time| time <= now + MAX_ASSERTION_LIFE);
    let client = Client {
        consumer_key: id.to_owned(),
        address: String::new(),
        assertion_id: claims["jti"]
            .as_str()
            .filter(|jti| !jti.is_empty())
            .ok_or_else(|| refuse("needs a jti"))?
            .to_owned(),
        assertion_expires_at: expires_at
            .ok_or_else(|| refuse("must expire within an hour, at a whole second"))?,
    };
    Ok((client, gateway))
}

/// RFC 6749 §2.3.1 has the id percent-encoded, but many clients skip that. Old consumer keys hold
/// colons and secrets do not, so the last colon divides them.
fn split_basic(encoded: &str) -> Option<(String, String)> {
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let (id, secret) = pair.rsplit_once(':')?;
    Some((percent_decode_str(id).decode_utf8().ok()?.into_owned(), secret.to_owned()))
}
