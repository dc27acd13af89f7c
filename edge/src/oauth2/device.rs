//! The device flow (RFC 8628), for a computer with no browser.

use axum::{
    Extension,
    extract::State,
    response::{IntoResponse, Response},
};
use gatepass_pages::{
    ClientAddress, Posted,
    widgets::{Field, notice},
    with_status,
};
use gatepass_proto::{
    Fault,
    transactions::{
        BeginDeviceRequest, Code, EnterCodeRequest, PollRequest,
        device_service_client::DeviceServiceClient, poll_response::Answer,
    },
};
use gatepass_rpc::Channel;
use maud::{Markup, html};
use serde_json::json;

use super::{Error, client::authenticate, json_reply, personal, request::Call};
use crate::{Edge, Shared, sign_in};

pub const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// §3.1. The reply has no `verification_uri_complete`, since a link with the code in it is how users
/// are tricked into approving somebody else's computer (§5.4).
pub async fn begin(State(edge): Shared, call: Call) -> Result<Response, Error> {
    let (_, gateway) = authenticate(&edge, &call, "/device_authorization").await?;
    if !gateway.consumer_key.is_personal() {
        return Err(Error::new(
            "unauthorized_client",
            "Only gatepass-login may use the device flow.",
        ));
    }
    let authorization =
        personal::read_request(&edge, &gateway.settings.terms, &call.fields, call.address)?;
    let request = BeginDeviceRequest { authorization: Some(authorization.into()) };
    let begun = service(&edge).begin_device(request).await?.into_inner();
    Ok(json_reply(&json!({
        "device_code": begun.device_code,
        "user_code": begun.user_code,
        "verification_uri": edge.oauth2_url("/device"),
        "expires_in": begun.expires_in,
        "interval": begun.interval,
    })))
}

/// §3.5. Gives the code to redeem, once the user has approved.
pub async fn poll(edge: &Edge, device_code: String) -> Result<Code, Error> {
    let polled = service(edge).poll(PollRequest { device_code: device_code.clone() }).await?;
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
    let request = EnterCodeRequest { user_code: typed.to_owned(), address: address.to_string() };
    match service(&edge).enter_code(request).await.map_err(Fault::from) {
        Ok(entered) => sign_in::form_for_device(&edge, &entered.get_ref().token, address).await,
        Err(fault) => with_status(&fault, page(&edge, typed, Some(&fault)).into_response()),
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
        p { "This lets a computer log in to " (edge.site.name) " as you." }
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
