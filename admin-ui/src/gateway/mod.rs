//! One gateway's page, and the changes that are made from it.

mod action;
mod settings;
pub mod view;

use action::Action;
use axum::response::{IntoResponse, Response};
use gatepass_model::{
    gateway::{Decision, GatewayProfile, SETTINGS},
    time::parse_with_unit,
};
use gatepass_pages::{
    Fields, see_other,
    widgets::{Field, hidden, name, notice, table, time},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    convert::required,
    registry::{
        self as pb, DecideRequest, EditGatewayRequest, GetGatewayRequest, GetGatewayResponse,
        ResetSecretRequest, RotateKeyRequest, StaffAction,
    },
    transactions::QueryLedgerRequest,
};
use maud::{Markup, html};

use crate::{
    ledger,
    session::{Failed, Staff, Submitted},
};

type Found = (GatewayProfile, Vec<StaffAction>);

enum Done {
    /// It is shown in the answer itself, since a redirect would have to carry it in a URL.
    NewSecret(String),
    /// With the version that it left.
    Changed(i64),
}

pub async fn show(staff: Staff, query: Fields) -> Result<Response, Failed> {
    let (found, none) = (fetch(&staff, query.get("key")).await?, Fields::default());
    let Some(action) = Action::named(query.get("confirm")) else {
        return Ok(page(&staff, &found, &view::done(&query, &found.0), &none, None)
            .await
            .into_response());
    };
    if query.get("version") == found.0.version.to_string() || action.survives_changes(&found.0) {
        return Ok(action
            .confirm(&staff, &found.0, query.get("from"), &none, None)
            .await
            .into_response());
    }
    let latest = found.1.first().map_or_else(String::new, |it| {
        format!(" The latest change, by {}: {} {}", it.actor, it.action, it.note)
    });
    let fault = Fault::new(
        Reason::Conflict,
        format!("Nothing was done, since the gateway has changed since you looked at it.{latest}"),
    );
    Ok(with_status(&fault, page(&staff, &found, &notice(Some(&fault), &[]), &none, None).await))
}

pub async fn change(query: Fields, Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    let (key, from, action) = (query.get("key"), query.get("from"), form.get("action"));
    let fault = match apply(&staff, key, &form).await {
        Ok(Done::NewSecret(secret)) => {
            let what = if action == "token" { "registration token" } else { "client secret" };
            let news = html! { p.notice.warn role="status" { "Copy the new " (what) " now. It is not shown again: " code.key #secret { (secret) } } };
            return Ok(page(&staff, &fetch(&staff, key).await?, &news, &Fields::default(), None)
                .await
                .into_response());
        }
        Ok(Done::Changed(version)) => {
            let route = if from == "queue" { "/queue" } else { "/gateway" };
            return Ok(see_other(&staff.app.link(
                route,
                &[("key", key), ("done", action), ("version", &version.to_string())],
            )));
        }
        Err(fault) => fault,
    };
    let found = fetch(&staff, key).await?;
    // A form is shown again with the present version only if that is what the person has seen.
    let is_current = !form.has("version") || form.get("version") == found.0.version.to_string();
    let page = match Action::named(action) {
        Some(action) if fault.field.is_some() && is_current => {
            action.confirm(&staff, &found.0, from, &form, Some(&fault)).await
        }
        _ => {
            let stale = html! { p.notice.warn { "The gateway has also changed since you looked at it. Its history says how." } };
            let is_kept = action == "edit" && fault.reason == Reason::Conflict;
            let kept = html! { p { "Your edits are still in " a href="#settings" { "the form below" } ". Save again to apply them." } };
            let news = html! { (notice(Some(&fault), &[])) @if is_kept { (kept) } @if !is_current && fault.reason != Reason::Conflict { (stale) } };
            let none = Fields::default();
            page(
                &staff,
                &found,
                &news,
                if action == "approve" { &none } else { &form },
                Some(&fault),
            )
            .await
        }
    };
    Ok(with_status(&fault, page))
}

async fn apply(staff: &Staff, key: &str, form: &Fields) -> Result<Done, Fault> {
    let (mut client, consumer_key) = (staff.app.gateways(), key.to_owned());
    let (name, version) = (
        form.get("action"),
        form.has("version").then(|| form.get("version").parse().unwrap_or(-1)),
    );
    let changed = match (name, Action::named(name).map(|action| action.decision)) {
        ("edit", _) => {
            let typed = settings::changes(form).into_iter().collect();
            let request = EditGatewayRequest { consumer_key, typed, version, ..Default::default() };
            client.edit_gateway(staff.request(request)).await?.into_inner().gateway
        }
        ("rotate", _) => {
            let (public_key, overlap_seconds) =
                (form.get("public_key").into(), parse_with_unit("overlap", form.get("overlap"))?);
            let request = RotateKeyRequest { consumer_key, public_key, overlap_seconds, version };
            client.rotate_key(staff.request(request)).await?.into_inner().gateway
        }
        (_, Some(None)) => {
            let request = ResetSecretRequest {
                consumer_key,
                remove: name.starts_with("no_"),
                version,
                of_registration: name.ends_with("token"),
            };
            let secret = client.reset_secret(staff.request(request)).await?.into_inner().secret;
            return Ok(if secret.is_empty() {
                Done::Changed(fetch(staff, key).await?.0.version)
            } else {
                Done::NewSecret(secret)
            });
        }
        (_, Some(Some(decision))) => {
            let has_changes = decision == Decision::Approve && form.has(settings::AS_SHOWN);
            let request = DecideRequest {
                consumer_key,
                decision: pb::Decision::from(decision).into(),
                reason: form.get(if has_changes { "note" } else { "reason" }).to_owned(),
                // Revoking again changes nothing, so that is how a revoked gateway's jobs are stopped.
                stop_jobs: name == "stop_jobs",
                version,
                // Nobody approves a request that they cannot be known to have seen.
                as_requested: name == "decline" || name == "approve" && version.is_some(),
                typed: has_changes.then(|| settings::changes(form)).into_iter().flatten().collect(),
            };
            client.decide(staff.request(request)).await?.into_inner().gateway
        }
        (_, None) => {
            return Err(Fault::invalid("action", "The form names no action that is known."));
        }
    };
    Ok(Done::Changed(changed.map_or(0, |gateway| gateway.version)))
}

pub async fn fetch(staff: &Staff, key: &str) -> Result<Found, Fault> {
    let request = staff.request(GetGatewayRequest { consumer_key: key.to_owned() });
    let GetGatewayResponse { gateway, history } =
        staff.app.gateways().get_gateway(request).await?.into_inner();
    Ok((required("gateway", gateway).map_err(Fault::internal)?, history))
}

/// `typed` is the form that `fault` is about, shown again as it was sent.
async fn page(
    staff: &Staff,
    (gateway, history): &Found,
    news: &Markup,
    typed: &Fields,
    fault: Option<&Fault>,
) -> Markup {
    let (app, key, targets) = (&staff.app, &*gateway.consumer_key, staff.targets().await);
    let version = hidden("version", &gateway.version.to_string());
    let recent = QueryLedgerRequest {
        consumer_keys: vec![gateway.consumer_key.to_string()],
        page_size: 10,
        ..Default::default()
    };
    // A gateway can be revoked while the ledger is away.
    let recent = app.ledger().query_ledger(staff.request(recent)).await.map_err(Fault::from);

    let here = app.link("/gateway", &[("key", key)]);
    let field = |name, label, hint| Field {
        name,
        label,
        hint,
        value: typed.get(name),
        fault,
        ..Field::default()
    };
    let history = history.iter().map(|action| html! { td { (time(action.at)) } td { (name(&action.actor)) } td { (action.action) } td { (name(&action.note)) } });
    staff.page("/gateways", &gateway.details.name, &html! {
        h1 { (name(&gateway.details.name)) " " (view::status(gateway)) }
        (news)
        section { (view::facts(gateway)) (view::request(gateway)) (view::decisions(staff, gateway, "")) }
        section #activity {
            h2 { "Recent activity" }
            @match &recent {
                Ok(recent) => (ledger::entries(app, &recent.get_ref().entries)),
                Err(fault) => (notice(Some(fault), &[])),
            }
            p { a href=(app.link("/ledger", &[("gateway", key)])) { "All of its ledger" } " · " a href=(app.link("/users", &[("gateway", key)])) { "Its grants" } " · " a href=(app.link("/ledger", &[("gateway", key), ("kind", "granted")])) { "All who have approved it" } }
        }
        section #history { h2 { "History" } (table("History", &["When", "Who", "What", "Note"], history, "Staff have done nothing to it yet.")) }
        section #settings {
            h2 { "Settings" }
            @if staff.may("GatewayAdminService/EditGateway") {
                (staff.form(&here, &html! {
                    (hidden("action", "edit")) (version)
                    (settings::fields(&gateway.typed(), typed, targets.as_ref(), fault))
                    button.primary type="submit" { "Save settings" }
                }))
            } @else {
                dl { @for each in SETTINGS { dt { (each.label) } dd { (gatepass_pages::settings::value(each.field(), &each.text(&gateway.settings))) } } }
            }
        }
        @if staff.may("GatewayAdminService/RotateKey") { .columns {
            section {
                h2 { "Replace the key" }
                (staff.form(&here, &html! {
                    (hidden("action", "rotate")) (version)
                    (Field { kind: "textarea", required: true, ..field("public_key", "New public key", "") })
                    (field("overlap", "Overlap", "For how long the old key still works, such as 7d. Empty ends it at once, and the gateway's registration token too."))
                    button type="submit" { "Replace key" }
                }))
            }
            section {
                h2 { "OAuth 2 client secret" }
                p { @if gateway.has_secret { "It has one. A new one ends it at once." } @else { "It has none, and authenticates with its key." } }
                @let actions = ["secret"].into_iter().chain(gateway.has_secret.then_some("no_secret"));
                .actions { @for action in actions.filter_map(Action::named) { (view::button(staff, gateway, action, "")) } }
                h2 { "Registration token" }
                p { "With one, its operator can read its record, replace its key and ask for changes." }
                @let actions = ["token"].into_iter().chain(gateway.has_registration_token.then_some("no_token"));
                .actions { @for action in actions.filter_map(Action::named) { (view::button(staff, gateway, action, "")) } }
            }
        } }
    })
}
