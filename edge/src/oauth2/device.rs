//! The device flow (RFC 8628), for a computer with no browser.

use std::net::IpAddr;

use axum::{
    Extension,
    extract::State,
    response::{IntoResponse, Response},
};
use gatepass_model::{
    client::Client,
    oauth2::DeviceCode,
    personal::{POLL_INTERVAL, UserCode},
    request::DeviceCodes,
    transaction::LIFE,
};
use gatepass_pages::{
    ClientAddress, Posted,
    widgets::{Field, notice},
    with_status,
};
use gatepass_proto::{
    Fault,
    transactions::{
        Code, EnterCodeRequest, PollRequest, device_service_client::DeviceServiceClient,
        poll_response::Answer,
    },
};
use gatepass_rpc::Channel;
use gatepass_secrets::token;
use maud::{Markup, html};
use serde_json::json;

use super::{Error, authorize, client::authenticate, details, json_reply, personal, request::Call};
use crate::{Edge, Shared, sign_in};

pub const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// §3.1. The reply has no `verification_uri_complete`, since a link with the code in it is how users
/// are tricked into approving somebody else's computer (§5.4).
pub async fn begin(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let (_, client) = authenticate(&edge, &call, "/device_authorization").await?;
    let Client::Computer(terms) = &client else {
        return Err(Error::new(
            "unauthorized_client",
            "Only gatepass-login may use the device flow.",
        ));
    };
    let authorization = personal::read_request(&edge, terms, &call.fields, call.address)?;
    let asked = details::read(&edge, &client, &call.fields, authorization).await?;
    let device_code = DeviceCode::new(&token::secret(), edge.clock.now() + LIFE);
    let user_code = UserCode::from_random(token::random()).to_string();
    let codes = DeviceCodes {
        device_code_hash: token::hash(device_code.as_str()),
        user_code_hash: token::hash(&user_code),
    };
    let device = Some((codes, &*user_code));
    authorize::begin(&edge, &client, String::new(), asked, device, call.address).await?;
    Ok(json_reply(&json!({
        "device_code": device_code.as_str(),
        "user_code": user_code,
        "verification_uri": edge.oauth2_url("/device"),
        "expires_in": LIFE,
        "interval": POLL_INTERVAL,
    })))
}

/// §3.5. Gives the code to redeem, once the user has approved.
pub async fn poll(edge: &Edge, call: &Call) -> Result<Code, Error> {
    let (device_code, by_basic) =
        (call.require("device_code")?, call.credentials("Basic").is_some());
    let polled =
        service(edge).poll(PollRequest { device_code: device_code.clone(), by_basic }).await?;
    let (code, description) = match polled.get_ref().answer() {
        Answer::Approved => return Ok(Code { code: device_code, ..Code::default() }),
        Answer::Pending => ("authorization_pending", "The user has not answered yet."),
        Answer::SlowDown => ("slow_down", "Wait five seconds longer between requests."),
        Answer::Denied => {
            ("access_denied", "The request was denied, or had too many failed sign-ins.")
        }
        Answer::Expired => ("expired_token", "The code has expired: it lasts 15 minutes."),
        Answer::Unspecified => ("invalid_grant", "The device code is not known."),
    };
    Err(Error::new(code, description).at_token_endpoint())
}

pub async fn show(State(edge): Shared) -> Markup {
    page(&edge, "", None)
}

/// The sign-in form is the answer itself, so there is no address at which someone else could be sent to it.
pub async fn submit(
    State(edge): Shared,
    Extension(address): ClientAddress,
    Posted(form): Posted,
) -> Response {
    let typed = form.get("user_code");
    match enter(&edge, typed, address).await {
        Ok(token) => sign_in::form_for_device(&edge, &token, address).await,
        Err(fault) => with_status(&fault, page(&edge, typed, Some(&fault)).into_response()),
    }
}

/// Gives the token of the request that has this code.
async fn enter(edge: &Edge, typed: &str, browser: IpAddr) -> Result<String, Fault> {
    let user_code = typed.parse::<UserCode>()?.to_string();
    let request = EnterCodeRequest { user_code: user_code.clone(), address: browser.to_string() };
    let token = service(edge).enter_code(request).await?.into_inner().token;
    // Any other token would open the seal of somebody else's request.
    if UserCode::of_token(&token) == Some(&user_code) {
        Ok(token)
    } else {
        Err(gatepass_proto::seal::refusal())
    }
}

fn page(edge: &Edge, typed: &str, fault: Option<&Fault>) -> Markup {
    let code = Field {
        name: "user_code",
        label: "Code",
        value: typed,
        autocomplete: Some("off"),
        required: true,
        autofocus: true,
        fault,
        ..Field::default()
    };
    edge.site.card("Enter your code", &html! {
        h1 { "Enter the code from your terminal" }
        p { "This lets a computer log in to " (edge.site.name) " as you, or as a project of yours." }
        p.notice.warn { b { "Use only a code that your own terminal shows." } " If someone has sent you this code, stop: it would let them into your account." }
        form method="post" action=(edge.oauth2_url("/device")) {
            (notice(fault, &["user_code"]))
            (code)
            .actions { button.primary type="submit" { "Continue" } }
        }
    })
}

fn service(edge: &Edge) -> DeviceServiceClient<Channel> {
    DeviceServiceClient::new(edge.transactions.clone())
}
