use axum::response::Response;
use gatepass_pages::{
    Fields, see_other,
    widgets::{name, opener, table, time},
};
use gatepass_proto::{
    Fault, Reason,
    registry::{
        Alert, DismissAlertRequest, GatewayStatus, ListAlertsRequest, ListGatewaysRequest,
        alert_service_client::AlertServiceClient,
    },
    transactions::CountByDayRequest,
};
use maud::{Markup, html};

use crate::{
    chart,
    confirm::Confirmation,
    session::{Failed, Staff, Submitted},
};

pub async fn show(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let app = &staff.app;
    let count = async |status: GatewayStatus, is_waiting| {
        let request = ListGatewaysRequest {
            status: status.into(),
            is_waiting,
            page_size: 1,
            ..Default::default()
        };
        app.gateways().list_gateways(staff.request(request)).await.map(|list| list.get_ref().total)
    };
    let (mut ledger, mut alerts) = (app.ledger(), AlertServiceClient::new(app.registry.clone()));
    let (pending, approved, days, alerts) = tokio::try_join!(
        count(GatewayStatus::Unspecified, true),
        count(GatewayStatus::Approved, false),
        ledger.count_by_day(staff.request(CountByDayRequest { days: 30 })),
        alerts.list_alerts(staff.request(ListAlertsRequest {})),
    )?;
    let (days, alerts) = (days.into_inner().days, alerts.into_inner().alerts);
    let today = days.last().copied().unwrap_or_default();
    let date = &gatepass_model::time::rfc3339(today.start)[..10];
    let of_today = |kind| app.link("/ledger", &[("kind", kind), ("since", date), ("until", date)]);

    let figures = [
        (today.issued, "Issued today", of_today("issued")),
        (today.failed, "Failures today", of_today("failure")),
        (pending, "Waiting for review", app.link("/queue", &[])),
        (approved, "Approved gateways", app.link("/gateways", &[("status", "approved")])),
    ];
    let rows = alerts.iter().map(|alert| html! {
        td { (time(alert.raised_at)) }
        td {
            @if alert.consumer_key.is_empty() { "The whole site" }
            @else { a href=(app.link("/gateway", &[("key", &alert.consumer_key)])) { (name(&alert.gateway_name)) } }
        }
        td { span.badge.warn { (alert.rule.replace('_', " ")) } " " (alert.summary) }
        td { @if staff.may("AlertService/DismissAlert") { (opener(&app.link("/dismiss", &[]), &[("id", &alert.id)], "", "Dismiss")) } }
    });
    Ok(staff.page("/", "Overview", &html! {
        h1 { "Overview" }
        @if query.get("done") == "dismiss" { p.notice.good role="status" { "The alert is dismissed" @if query.has("what") { ": " (name(query.get("what"))) } "." } }
        .figures { @for (figure, label, link) in figures { section { b { (figure) } a href=(link) { (label) } } } }
        section #alerts {
            h2 { "Open alerts" }
            (table("Open alerts", &["Raised", "Gateway", "What was seen", "Action"], rows, "Nothing looks wrong."))
        }
        section { h2 { "The last 30 days" } (chart::by_day(&days)) }
    }))
}

pub async fn confirm(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let gone = || Fault::new(Reason::NotFound, "That alert has been dismissed already.");
    let alert = find(&staff, query.get("id")).await?.ok_or_else(gone)?;
    let confirmation = Confirmation {
        section: "/",
        question: html! { "Dismiss the alert " (name(&title(&alert))) "?" },
        facts: html! { p { (time(alert.raised_at)) ": " (alert.summary) } },
        action: &staff.app.link("/dismiss", &[]),
        fields: &[("id", &alert.id)],
        reason: None,
        button: ("primary", "Dismiss"),
        cancel: &staff.app.link("/", &[]),
        fault: None,
    };
    Ok(confirmation.page(&staff))
}

pub async fn dismiss(Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    let what = find(&staff, form.get("id")).await?.map_or_else(String::new, |it| title(&it));
    let request = staff.request(DismissAlertRequest { id: form.get("id").to_owned() });
    AlertServiceClient::new(staff.app.registry.clone()).dismiss_alert(request).await?;
    Ok(see_other(&staff.app.link("/", &[("done", "dismiss"), ("what", &what)])))
}

async fn find(staff: &Staff, id: &str) -> Result<Option<Alert>, Fault> {
    let mut alerts = AlertServiceClient::new(staff.app.registry.clone());
    let open = alerts.list_alerts(staff.request(ListAlertsRequest {})).await?.into_inner().alerts;
    Ok(open.into_iter().find(|alert| alert.id == id))
}

fn title(alert: &Alert) -> String {
    let whose = if alert.consumer_key.is_empty() { "the whole site" } else { &alert.gateway_name };
    format!("“{}” about {whose}", alert.rule.replace('_', " "))
}
