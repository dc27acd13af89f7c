//! RFC 5849 §3.2: verifying a request.

use std::net::IpAddr;

use axum::{
    body::Bytes,
    extract::{FromRequest, Request},
    http::{HeaderMap, Method, StatusCode, header},
};
use gatepass_model::gateway::Gateway;
use gatepass_oauth1::{BaseString, Parameters, SignatureMethod, body_hash_matches, encode};
use gatepass_pages::{HttpError, MAX_PARAMETERS};
use gatepass_pkix::holds_private_key;
use gatepass_proto::{Fault, transactions::SignedRequest};
use url::Url;

use super::Problem;
use crate::Edge;

/// As seconds this is in the year 5138, and as milliseconds in 1973.
const MILLISECONDS_FROM: i64 = 100_000_000_000;

/// A request signed by an approved gateway. The transactions service has yet to check its
/// timestamp and spend its nonce, which it does in the same commit as the step itself.
pub struct VerifiedRequest {
    pub parameters: Parameters,
    pub gateway: Gateway,
    pub signed: SignedRequest,
    _proof: (),
}

impl VerifiedRequest {
    pub async fn new(edge: &Edge, route: &str, request: Request) -> Result<Self, Problem> {
        let verb = request.method().clone();
        // The router hands HEAD to a GET handler, where it would spend a token for no answer.
        if verb == Method::HEAD {
            return Err(
                (&HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "Use GET or POST.")).into()
            );
        }
        if !edge.offer().await.x509 {
            return Err(Problem::bad(
                "version_rejected",
                "This site has no X.509 CA, so it does not offer OAuth 1.0a. Use OAuth 2.",
            ));
        }
        let address = request.extensions().get().copied().unwrap_or(IpAddr::from([0; 4]));
        let (parameters, body) = collect(request).await?;

        let consumer_key = require(&parameters, "oauth_consumer_key")?;
        let method: SignatureMethod = require(&parameters, "oauth_signature_method")?
            .parse()
            .map_err(|error| Problem::bad("signature_method_rejected", format!("{error}.")))?;
        let signature = require_bytes(&parameters, "oauth_signature")?;
        let signed = SignedRequest {
            consumer_key: consumer_key.to_owned(),
            nonce: require_bytes(&parameters, "oauth_nonce")?.to_vec(),
            timestamp: timestamp(require(&parameters, "oauth_timestamp")?)?,
            address: address.to_string(),
        };
        if parameters
            .get("oauth_version")
            .is_some_and(|version| !matches!(version, b"1.0" | b"1.0a" | b"1.0A"))
        {
            return Err(Problem::bad(
                "version_rejected",
                "oauth_version must be 1.0, or left out.",
            ));
        }

        let gateway = edge.gateway(consumer_key).await?;
        if method == SignatureMethod::RsaSha1 && gateway.settings.refuse_sha1 {
            return Err(Problem::bad(
                "signature_method_rejected",
                "This gateway must sign with RSA-SHA256.",
            ));
        }
        // Never from `Host` or a forwarded header, which the sender chooses.
        let url = edge.url.join(route);
        let base = BaseString::new(verb.as_str(), &url, &parameters);
        let mut keys = gateway.public_keys.iter().filter_map(|der| edge.keys.parse(der));
        if !gateway.public_keys.iter().any(|der| gatepass_pkix::Curve::split(der).is_none()) {
            return Err(Problem::bad(
                "signature_method_rejected",
                "This gateway has no RSA key, so it can use only OAuth 2.",
            ));
        }
        if !keys.any(|key| base.is_signed_by(method, key.as_rsa(), signature)) {
            edge.report_bad_signature(&gateway.consumer_key, address).await;
            return Err(bad_signature(&verb, &url, &parameters));
        }
        if parameters.get("oauth_body_hash").is_some_and(|hash| !body.is_covered_by(hash)) {
            return Err(Problem::unauthorized(
                "signature_invalid",
                "oauth_body_hash does not match the body.",
            ));
        }
        gateway.check_approved().map_err(Fault::from)?;
        Ok(Self { parameters, gateway, signed, _proof: () })
    }

    pub fn require(&self, name: &str) -> Result<&str, Problem> {
        require(&self.parameters, name)
    }
}

struct Body {
    bytes: Bytes,
    is_form: bool,
}

impl Body {
    /// A form is signed already, and libraries that hash it anyway disagree on what they hash.
    fn is_covered_by(&self, hash: &[u8]) -> bool {
        self.is_form || body_hash_matches(hash, &self.bytes)
    }
}

/// RFC 5849 §3.4.1.3.1: the query, the Authorization header and a form body together.
async fn collect(request: Request) -> Result<(Parameters, Body), Problem> {
    let mut parameters =
        Parameters::from_form(request.uri().query().unwrap_or_default().as_bytes());
    for value in request.headers().get_all(header::AUTHORIZATION) {
        let sent = Parameters::from_header(value.as_bytes());
        parameters.append(
            sent.map_err(|error| Problem::rejected(gatepass_model::text::sentence(error)))?,
        );
    }
    let is_form = is_form(request.headers());
    let bytes = Bytes::from_request(request, &()).await.map_err(Fault::internal)?;
    if is_form {
        parameters.append(Parameters::from_form(&bytes));
    }
    if parameters.iter().len() > MAX_PARAMETERS {
        return Err(Problem::rejected(format!(
            "A request can have at most {MAX_PARAMETERS} parameters."
        )));
    }
    if let Some(name) = parameters.repeated_name() {
        return Err(Problem::rejected(format!(
            "The parameter {:.40} was sent more than once.",
            encode(name)
        )));
    }
    Ok((parameters, Body { bytes, is_form }))
}

fn is_form(headers: &HeaderMap) -> bool {
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded"))
}

fn require_bytes<'a>(parameters: &'a Parameters, name: &str) -> Result<&'a [u8], Problem> {
    let value = parameters.get(name).filter(|value| !value.is_empty());
    value.ok_or_else(|| {
        Problem::bad("parameter_absent", format!("The parameter {name} is missing."))
    })
}

fn require<'a>(parameters: &'a Parameters, name: &str) -> Result<&'a str, Problem> {
    str::from_utf8(require_bytes(parameters, name)?)
        .map_err(|_| Problem::rejected(format!("The parameter {name} is not UTF-8.")))
}

/// OA4MP's specification says milliseconds, and its clients send seconds.
fn timestamp(text: &str) -> Result<i64, Problem> {
    match text.parse() {
        Ok(milliseconds @ MILLISECONDS_FROM..) => Ok(milliseconds / 1000),
        Ok(seconds) => Ok(seconds),
        Err(_) => {
            Err(Problem::rejected("oauth_timestamp must be a whole number of seconds since 1970."))
        }
    }
}

/// Gateways log their errors, so the secrets in the base string are replaced.
fn bad_signature(verb: &Method, url: &Url, parameters: &Parameters) -> Problem {
    let is_secret = |name: &[u8], value: &[u8]| {
        !value.is_empty()
            && (name == b"oauth_token" || name == b"oauth_verifier" || holds_private_key(value))
    };
    let shown: Parameters = parameters
        .iter()
        .map(|(name, value)| (name, if is_secret(name, value) { b"HIDDEN" } else { value }))
        .collect();
    let note = if shown == *parameters { "" } else { ", with secrets written as HIDDEN," };
    let base = BaseString::new(verb.as_str(), url, &shown);
    let advice = format!(
        "The signature does not match the gateway's key. The server took the URL to be {url} and the base string{note} to be {:.16384}",
        base.as_str()
    );
    Problem::unauthorized("signature_invalid", advice)
}
