//! One gateway's page, and the changes that are made from it.

mod settings;
pub mod view;

use axum::response::{IntoResponse, Response};
use gatepass_model::{
    gateway::{self, GatewayProfile},
    time::parse_duration,
};
use gatepass_pages::{
    Fields, see_other,
    widgets::{Field, hidden, name, notice, table, time},
    with_status,
};
use gatepass_proto::{
    Fault,
    convert::required,
    registry::{
        DecideRequest, Decision, GetGatewayRequest, GetGatewayResponse, ResetSecretRequest,
        RotateKeyRequest,
    },
    transactions::QueryLedgerRequest,
};
use maud::{Markup, html};

use crate::{
    ledger,
    session::{Failed, Staff, Submitted},
};

pub async fn show(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    page(&staff, query.get("key"), &view::done(&query), &Fields::default(), None).await
}

pub async fn change(query: Fields, Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    let key = query.get("key");
    match apply(&staff, key, &form).await {
        // Shown in the answer itself, since a redirect would have to carry it in a URL.
        Ok(secret) if !secret.is_empty() => {
            let news = html! { p.notice.warn role="status" { "Copy the new client secret now. It is not shown again: " code.key #secret { (secret) } } };
            Ok(page(&staff, key, &news, &Fields::default(), None).await?.into_response())
        }
        Ok(_) if query.get("from") == "queue" => {
            Ok(see_other(&staff.app.link("/queue", &[("done", form.get("action"))])))
        }
        Ok(_) => Ok(see_other(
            &staff.app.link("/gateway", &[("key", key), ("done", form.get("action"))]),
        )),
        Err(fault) => Ok(with_status(
            &fault,
            page(&staff, key, &notice(Some(&fault), &[]), &form, Some(&fault)).await?,
        )),
    }
}

/// Gives the new client secret, if one was made.
async fn apply(staff: &Staff, key: &str, form: &Fields) -> Result<String, Fault> {
    let (mut client, consumer_key) = (staff.app.gateways(), key.to_owned());
    match form.get("action") {
        "edit" => {
            drop(client.edit_gateway(staff.request(settings::read(consumer_key, form)?)).await?);
        }
        "rotate" => {
            let overlap_seconds = parse_duration("overlap", form.get("overlap"))?;
            let request = RotateKeyRequest {
                consumer_key,
                public_key: form.get("public_key").into(),
                overlap_seconds,
            };
            client.rotate_key(staff.request(request)).await?;
        }
        action @ ("secret" | "no_secret") => {
            let request = ResetSecretRequest { consumer_key, remove: action == "no_secret" };
            return Ok(client.reset_secret(staff.request(request)).await?.into_inner().secret);
        }
        action => {
            // Revoking again changes nothing, so that is how a revoked gateway's jobs are stopped.
            let (action, stop_jobs) = match action {
                "stop_jobs" => ("revoke", true),
                action => (action, false),
            };
            let decision = Decision::from(action.parse::<gateway::Decision>()?).into();
            client
                .decide(staff.request(DecideRequest {
                    consumer_key,
                    decision,
                    reason: form.get("reason").to_owned(),
                    stop_jobs,
                }))
                .await?;
        }
    }
    Ok(String::new())
}

/// `typed` is the form that `fault` is about, shown again as it was sent.
async fn page(
    staff: &Staff,
    key: &str,
    news: &Markup,
    typed: &Fields,
    fault: Option<&Fault>,
) -> Result<Markup, Failed> {
    let app = &staff.app;
    let request = staff.request(GetGatewayRequest { consumer_key: key.to_owned() });
    let GetGatewayResponse { gateway, history } =
        app.gateways().get_gateway(request).await?.into_inner();
    let gateway: GatewayProfile = required("gateway", gateway).map_err(Fault::internal)?;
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
    Ok(staff.page("/gateways", &gateway.details.name, &html! {
        h1 { (name(&gateway.details.name)) " " (view::status(&gateway)) }
        (news)
        section { (view::facts(&gateway)) (view::decisions(staff, &gateway, &here)) }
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
            @if staff.may("GatewayAdminService/EditGateway") { (staff.form(&here, &settings::fields(&gateway, typed, fault))) } @else { (settings::values(&gateway)) }
        }
        @if staff.may("GatewayAdminService/RotateKey") { .columns {
            section {
                h2 { "Replace the key" }
                (staff.form(&here, &html! {
                    (hidden("action", "rotate"))
                    (Field { kind: "textarea", required: true, ..field("public_key", "New RSA public key", "") })
                    (field("overlap", "Overlap", "For how long the old key still works, such as 7d. Empty ends it at once."))
                    button type="submit" { "Replace key" }
                }))
            }
            section {
                h2 { "OAuth 2 client secret" }
                p { @if gateway.has_secret { "It has one. A new one ends it at once." } @else { "It has none, and authenticates with its key." } }
                (staff.form(&here, &html! { .actions {
                    button type="submit" name="action" value="secret" { "Make a secret" }
                    @if gateway.has_secret { button.danger type="submit" name="action" value="no_secret" { "Remove the secret" } }
                } }))
            }
        } }
    }))
}
