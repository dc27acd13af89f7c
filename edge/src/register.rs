//! `/register`: a gateway's operator asks for a consumer key (paper §2.2).

use axum::{
    Extension,
    extract::State,
    response::{IntoResponse, Response},
};
use gatepass_pages::{
    ClientAddress, Fields, Posted,
    widgets::{Field, notice},
    with_status,
};
use gatepass_proto::{
    Fault,
    registry::{
        GatewayDetails, RegisterRequest, RegisterResponse,
        registration_service_client::RegistrationServiceClient,
    },
};
use maud::{Markup, html};

use crate::{Edge, Shared};

const FIELDS: [&str; 5] = ["name", "home_url", "error_url", "email", "public_key"];

pub async fn show(State(edge): Shared) -> Markup {
    form(&edge, &Fields::default(), None)
}

pub async fn submit(
    State(edge): Shared,
    Extension(address): ClientAddress,
    Posted(typed): Posted,
) -> Response {
    let [name, home_url, error_url, email, public_key] =
        FIELDS.map(|field| typed.get(field).to_owned());
    let details = Some(GatewayDetails { name, home_url, error_url, email });
    let request =
        RegisterRequest { details, public_key: public_key.into(), address: address.to_string() };
    match RegistrationServiceClient::new(edge.registry.clone())
        .register(request)
        .await
        .map_err(Fault::from)
    {
        Ok(registered) => done(&edge, registered.get_ref()).into_response(),
        Err(fault) => with_status(&fault, form(&edge, &typed, Some(&fault))),
    }
}

fn form(edge: &Edge, typed: &Fields, fault: Option<&Fault>) -> Markup {
    let field = |name, label, hint| Field {
        name,
        label,
        hint,
        value: typed.get(name),
        required: true,
        fault,
        ..Field::default()
    };
    edge.site.card("Register a gateway", &html! {
        h1 { "Register a gateway" }
        p { "Once staff approve it, your gateway can ask its users for " (edge.site.name) " certificates." }
        form method="post" action=(edge.site.path("/register")) {
            (notice(fault, &FIELDS))
            (field("name", "Gateway name", "Users see it when they sign in."))
            (field("home_url", "Home URL", "Such as https://gateway.example.org"))
            (field("error_url", "Help URL", "Where your users can get help when something fails."))
            (Field { autocomplete: Some("email"), ..field("email", "Email", "We write here when staff decide.") })
            (Field { kind: "textarea", ..field("public_key", "RSA public key", "Make a key pair on the gateway, as below, and paste public.pem. The private key never leaves the gateway.") })
            pre { "openssl genrsa -out private.pem 2048\nopenssl rsa -in private.pem -pubout -out public.pem" }
            .actions { button.primary type="submit" { "Register" } }
        }
    })
}

fn done(edge: &Edge, registered: &RegisterResponse) -> Markup {
    edge.site.card(
        "Gateway registered",
        &html! {
            h1 { "Your gateway is registered" }
            p { "This is its consumer key. Put it in the gateway's configuration." }
            pre.key #consumer-key { (registered.consumer_key) }
            dl {
                dt { "Service URL" } dd { code { (edge.url) } }
                dt { "Key fingerprint" } dd { code { (registered.key_fingerprint) } }
            }
            h2 { "What happens next" }
            ol {
                li {
                "Staff review the registration. They may ask you to confirm the fingerprint:"
                pre { "openssl pkey -pubin -in public.pem -outform DER | openssl sha256 -binary | base64" }
            }
                li { "You get an email when they have decided." }
                li { "Until the gateway is approved, its requests are refused." }
            }
        },
    )
}
