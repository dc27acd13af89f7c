//! RFC 6749 §4.1.1: begins a transaction, and sends the browser to the sign-in page.

use axum::{extract::State, response::Response};
use gatepass_clock::Clock;
use gatepass_model::time::DAY;
use gatepass_pages::{Fields, see_other};
use gatepass_proto::{
    Fault, Reason,
    registry::{GatewaySettings, LookupResponse},
    transactions::{Authorization, BeginAuthorizationRequest, Scope},
};

use super::{Error, request::Call};
use crate::{
    Edge, Shared,
    callback::with_parameters,
    sign_in::{self, dead_end},
};

const MAX_VALUE: usize = 2048;

pub async fn authorize(State(edge): Shared, call: Result<Call, Error>) -> Response {
    let Call { fields, address, .. } = match call {
        Ok(call) => call,
        Err(error) => {
            return dead_end(&edge, &Fault::invalid("request", error.description()), None);
        }
    };
    // §4.1.2.1: until the redirect URI is known to be the gateway's, no error is sent to it.
    let gateway = match edge.lookup(fields.get("client_id")).await {
        Ok(gateway) => gateway,
        Err(fault) if fault.reason == Reason::GatewayUnknown => {
            return dead_end(&edge, &Fault::invalid("client_id", fault.message), None);
        }
        Err(fault) => return dead_end(&edge, &fault, None),
    };
    if let Err(fault) = check_destination(&gateway, &fields) {
        return dead_end(
            &edge,
            &fault,
            Some(&gateway).filter(|gateway| gateway.check_approved().is_ok()),
        );
    }
    // RFC 9207: `iss` tells a gateway with several providers which one is answering.
    let issuer = edge.oauth2_url("");
    let returned = [("iss", &*issuer), ("state", fields.get("state"))];
    let callback =
        with_parameters(fields.get("redirect_uri"), &returned[..=usize::from(fields.has("state"))]);

    let settings = gateway.settings.clone().unwrap_or_default();
    let authorization = match read_request(&edge, &settings, &fields) {
        Ok(authorization) => Some(authorization),
        Err(error) => {
            return see_other(&with_parameters(
                &callback,
                &[("error", error.code), ("error_description", &error.description())],
            ));
        }
    };
    let request = BeginAuthorizationRequest {
        consumer_key: fields.get("client_id").to_owned(),
        gateway_name: gateway.name.clone(),
        callback,
        authorization,
        max_lifetime_seconds: settings.max_lifetime_seconds,
        address,
    };
    match edge.flow().begin_authorization(request).await {
        Ok(begun) => sign_in::redirect(&edge, &begun.get_ref().token),
        Err(status) => dead_end(&edge, &status.into(), Some(&gateway)),
    }
}

fn check_destination(gateway: &LookupResponse, fields: &Fields) -> Result<(), Fault> {
    gateway.check_approved()?;
    let mut registered = gateway.settings.iter().flat_map(|settings| &settings.redirect_uris);
    if !registered.any(|uri| uri == fields.get("redirect_uri")) {
        return Err(Fault::invalid(
            "redirect_uri",
            "The redirect_uri is not exactly one that is registered for this gateway.",
        ));
    }
    if fields.get("state").len() > MAX_VALUE {
        return Err(Fault::invalid(
            "state",
            format!("The state can have at most {MAX_VALUE} bytes."),
        ));
    }
    Ok(())
}

fn read_request(
    edge: &Edge,
    settings: &GatewaySettings,
    fields: &Fields,
) -> Result<Authorization, Error> {
    if fields.get("response_type") != "code" {
        return Err(Error::new("unsupported_response_type", "response_type must be code."));
    }
    if !matches!(fields.get("response_mode"), "" | "query") {
        return Err(Error::request("response_mode must be query."));
    }
    for (name, code) in
        [("request", "request_not_supported"), ("request_uri", "request_uri_not_supported")]
    {
        if fields.has(name) {
            return Err(Error::new(code, "Send the parameters in the query."));
        }
    }
    if fields.get("prompt").split(' ').any(|prompt| prompt == "none") {
        return Err(Error::new("login_required", "Every request needs its own sign-in."));
    }
    let challenge = fields.get("code_challenge");
    let is_hash = challenge.len() == 43
        && challenge.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if fields.get("code_challenge_method") != "S256" || !is_hash {
        return Err(Error::request(
            "PKCE is required: send code_challenge, as unpadded base64url, and code_challenge_method=S256.",
        ));
    }
    let nonce = fields.get("nonce");
    if nonce.len() > MAX_VALUE || nonce.contains(char::is_control) {
        return Err(Error::request(format!(
            "The nonce can have at most {MAX_VALUE} bytes, and no control character."
        )));
    }

    let days = edge.features.renewal_days(settings.renewal_days);
    let mut scope = Scope::from_names(fields.get("scope"));
    // OpenID Connect Core §11: a request for renewal that is not allowed is ignored.
    scope.offline_access &= days > 0;
    let offered = edge.offered_scope();
    let allowed = Scope {
        ssh: offered.ssh && settings.ssh.as_ref().is_some_and(|ssh| ssh.enabled),
        offline_access: days > 0,
        ..offered
    };
    if !allowed.covers(scope) || !(scope.openid || scope.getcert || scope.ssh) {
        return Err(Error::new("invalid_scope", format!("This gateway may ask for: {allowed}.")));
    }
    Ok(Authorization {
        scope: Some(scope),
        redirect_uri: fields.get("redirect_uri").to_owned(),
        code_challenge: challenge.to_owned(),
        nonce: nonce.to_owned(),
        renew_until: if scope.offline_access {
            Clock::system().now() + i64::from(days) * DAY
        } else {
            0
        },
    })
}
