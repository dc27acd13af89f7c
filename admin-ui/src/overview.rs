use axum::response::Response;
use gatepass_pages::{
    see_other,
    widgets::{name, table, time},
};
use gatepass_proto::{
    registry::{
        DismissAlertRequest, GatewayStatus, ListAlertsRequest, ListGatewaysRequest,
        alert_service_client::AlertServiceClient,
    },
    transactions::CountByDayRequest,
};
use maud::{Markup, html};

use crate::{
    chart,
    session::{Failed, Staff, Submitted},
};

pub async fn show(staff: Staff) -> Result<Markup, Failed> {
    let app = &staff.app;
    let count = async |status: GatewayStatus| {
        let request =
            ListGatewaysRequest { status: status.into(), page_size: 1, ..Default::default() };
        app.gateways().list_gateways(staff.request(request)).await.map(|list| list.get_ref().total)
    };
    let (mut ledger, mut alerts) = (app.ledger(), AlertServiceClient::new(app.registry.clone()));
    let (pending, approved, days, alerts) = tokio::try_join!(
        count(GatewayStatus::Pending),
        count(GatewayStatus::Approved),
        ledger.count_by_day(staff.request(CountByDayRequest { days: 30 })),
        alerts.list_alerts(staff.request(ListAlertsRequest {})),
    )?;
    let (days, alerts) = (days.into_inner().days, alerts.into_inner().alerts);
    let today = days.last().copied().unwrap_or_default();

    let figures = [
        (today.issued, "Issued today", app.link("/ledger", &[])),
        (today.failed, "Failures today", app.link("/ledger", &[("kind", "failed_sign_in")])),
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
        td { @if staff.may("AlertService/DismissAlert") { (staff.form(&app.link("/dismiss", &[]), &html! { button type="submit" name="id" value=(alert.id) { "Dismiss" } })) } }
    });
    Ok(staff.page("/", "Overview", &html! {
        h1 { "Overview" }
        .figures { @for (figure, label, link) in figures { section { b { (figure) } a href=(link) { (label) } } } }
        section #alerts {
            h2 { "Open alerts" }
            (table("Open alerts", &["Raised", "Gateway", "What was seen", "Action"], rows, "Nothing looks wrong."))
        }
        section { h2 { "The last 30 days" } (chart::by_day(&days)) }
    }))
}

pub async fn dismiss(Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    let request = staff.request(DismissAlertRequest { id: form.get("id").to_owned() });
    AlertServiceClient::new(staff.app.registry.clone()).dismiss_alert(request).await?;
    Ok(see_other(&staff.app.link("/", &[])))
}
