//! `/register`: the form.

use axum::{
    Extension,
    extract::State,
    response::{IntoResponse, Response},
};
use gatepass_model::{
    ClusterAccess, CredentialKind,
    gateway::{DETAILS, GatewaySettings, SETTINGS, Setting, Typed},
};
use gatepass_pages::{
    ClientAddress, Fields, Posted, settings,
    widgets::{Field, hidden, notice},
    with_status,
};
use gatepass_proto::{Fault, registry::RegisterRequest};
use gatepass_secrets::token;
use maud::{Markup, html};

use super::Registered;
use crate::{Edge, Shared};

/// Most gateways need only these.
const USUAL: [&str; 6] = ["redirect_uris", "ssh", "clusters", "slurm", "resources", "renewal_days"];
const CONFINEMENT: [&str; 5] = ["access", "folders", "read_folders", "accounts", "network"];

pub async fn show(State(edge): Shared) -> Markup {
    page(&edge, &Fields::default(), None).await
}

pub async fn submit(
    State(edge): Shared,
    Extension(address): ClientAddress,
    Posted(form): Posted,
) -> Response {
    let details = DETAILS.iter().map(|(field, _)| (*field, form.get(field).to_owned()));
    let asked = SETTINGS.iter().filter_map(|it| Some((it.field(), settings::read(it, &form)?)));
    let typed: Typed = details.chain(asked).map(|(field, text)| (field.to_owned(), text)).collect();
    let request = RegisterRequest {
        public_key: form.get("public_key").into(),
        seed: seed(&form),
        // A stranger may have sent the same details first, and would keep the token.
        needs_token: token::is_secret(form.get("seed")),
        wants_secret: form.has("secret"),
        ..RegisterRequest::default()
    };
    match edge.register(typed, request, address).await {
        Ok(registered) => done(&edge, &registered).await.into_response(),
        Err(fault) => with_status(&fault, page(&edge, &form, Some(&fault)).await),
    }
}

/// With it, a second click or a reload shows the same secrets.
fn seed(form: &Fields) -> String {
    Some(form.get("seed").to_owned())
        .filter(|it| token::is_secret(it))
        .unwrap_or_else(token::secret)
}

async fn page(edge: &Edge, typed: &Fields, fault: Option<&Fault>) -> Markup {
    let field = |name, label, hint| Field {
        name,
        label,
        hint,
        value: typed.get(name),
        required: true,
        fault,
        ..Field::default()
    };
    let (has_oauth1, has_oauth2, targets) =
        (edge.offer().await.x509, edge.features.oauth2.is_some(), edge.targets());
    let all = || SETTINGS.iter().filter(|setting| is_offered(edge, setting, has_oauth1));
    let group = |is_in: &dyn Fn(&&str) -> bool| -> Vec<_> {
        all().filter(|it| is_in(&it.field())).collect()
    };
    let inputs = |group: &[&Setting]| {
        html! { @for setting in group {
            @let value = settings::read(setting, typed).unwrap_or_else(|| setting.text(&GatewaySettings::default()));
            (settings::field(setting, &value, Some(&targets), fault))
        } }
    };
    let (usual, confinement) =
        (group(&|it| USUAL.contains(it)), group(&|it| CONFINEMENT.contains(it)));
    let others = group(&|it| !USUAL.contains(it) && !CONFINEMENT.contains(it));
    let shown: Vec<_> = DETAILS
        .iter()
        .map(|it| it.0)
        .chain(["public_key"])
        .chain(all().map(Setting::field))
        .collect();
    let is_open = fault.is_some_and(|it| {
        it.mistakes().any(|(field, _)| others.iter().any(|other| other.field() == field))
    });
    edge.site.card("Register a gateway", &html! {
        h1 { "Register a gateway" }
        p { "Say what your gateway needs. Once staff approve that, it can ask " (edge.site.name) "'s users to let it act for them." }
        form method="post" action=(edge.site.path("/register")) {
            (notice(fault, &shown))
            (hidden("seed", &seed(typed)))
            (field("name", "Gateway name", "Users see it when they sign in."))
            (field("home_url", "Home URL", "Such as https://gateway.example.org"))
            (field("error_url", "Help URL", "Where your users can get help when something fails."))
            (Field { autocomplete: Some("email"), ..field("email", "Email", "We write here when staff decide, and about every change.") })
            (Field { kind: "textarea", required: !has_oauth2, ..field("public_key", "Public key", "Make a key pair on the gateway, as below, and paste public.pem. It is RSA, or for OAuth 2 alone Ed25519 or ECDSA. The private key never leaves the gateway.") })
            pre { "openssl genrsa -out private.pem 2048\nopenssl rsa -in private.pem -pubout -out public.pem" }
            @if has_oauth2 {
                label.check { input type="checkbox" name="secret" checked[typed.has("secret")]; "My software needs a client secret. It may then have no key" }
            }
            @if !usual.is_empty() { h2 { "What it needs" } (inputs(&usual)) }
            @if !confinement.is_empty() {
                h2 { "Confinement" }
                p.quiet { "Ask for as little as will do. Users are shown these limits, and the cluster enforces them." }
                (inputs(&confinement))
            }
            @if !others.is_empty() { details open[is_open] { summary { "Other settings" } (inputs(&others)) } }
            .actions { button.primary type="submit" { "Register" } }
        }
    })
}

fn is_offered(edge: &Edge, setting: &Setting, has_oauth1: bool) -> bool {
    let (features, clusters) = (&edge.features, &edge.features.clusters);
    let takes = |kind| clusters.accesses().any(|access| access.kind == kind);
    match setting.field() {
        "max_lifetime" => true,
        "callback_origins" | "refuse_sha1" | "proxy_limited" => has_oauth1,
        "ssh" => clusters.accesses().any(|access| access == ClusterAccess::default_ssh()),
        "run_as" => !features.projects.is_empty(),
        "slurm" => takes(CredentialKind::Slurm),
        "renewal_days" => features.oauth2.as_ref().is_some_and(|oauth2| oauth2.renewal),
        field if field.starts_with("ssh_") => takes(CredentialKind::Ssh),
        field if CONFINEMENT.contains(&field) => clusters.keys().any(|id| clusters.has_node(id)),
        _ => features.oauth2.is_some(),
    }
}

async fn done(edge: &Edge, Registered { gateway, token, secret }: &Registered) -> Markup {
    let (urls, has_record) = (edge.service_urls().await, edge.features.oauth2.is_some());
    edge.site.card("Gateway registered", &html! {
        h1 { "Your gateway is registered" }
        p { "This is its consumer key, or client id. Put it in the gateway's configuration." }
        pre.key #consumer-key { (gateway.consumer_key) }
        @if token.is_empty() {
            p.notice.warn { "It had been registered already, from another page. Its secrets were shown only there." }
        } @else if has_record {
            p.notice.warn { "Copy what follows now, and keep it secret. It is not shown again." }
            @if !secret.is_empty() { p { "Its client secret:" } pre.key #client-secret { (secret) } }
            p { "Its registration token, with which you can read its terms, replace its key and ask for changes:" }
            pre.key #registration-token { (token) }
        }
        dl.stacked {
            @for (label, url) in urls { dt { (label) } dd { code { (url) } } }
            @if has_record { dt { "Its record" } dd { code #record { (edge.record_url(gateway)) } } }
            @if !gateway.key_fingerprint.is_empty() { dt { "Key fingerprint" } dd { code { (gateway.key_fingerprint) } } }
        }
        @if !gateway.request.is_empty() { h2 { "What it has asked for" } div #request { (settings::list(&gateway.request)) } }
        h2 { "What happens next" }
        ol {
            li {
                "Staff review the registration. They may ask you to confirm the consumer key."
                @if !gateway.key_fingerprint.is_empty() {
                    " This gives the fingerprint:"
                    pre { "openssl pkey -pubin -in public.pem -outform DER | openssl sha256 -binary | base64" }
                }
            }
            li { "You get an email with the terms that they have decided on." }
            li { "Until the gateway is approved, its requests are refused." }
        }
        p.quiet { (edge.site.help()) }
    })
}
