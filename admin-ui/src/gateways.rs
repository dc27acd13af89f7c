//! The lists of gateways: those that wait for review, and all of them.

use gatepass_pages::{
    Fields,
    widgets::{Field, link, name, select, table, time},
};
use gatepass_proto::registry::{GatewayStatus, ListGatewaysRequest, ListGatewaysResponse};
use maud::{Markup, html};

use crate::{
    gateway::view,
    session::{Failed, Staff},
};

pub async fn queue(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let app = &staff.app;
    let found = fetch(&staff, &query, GatewayStatus::Pending).await?;
    Ok(staff.page("/queue", "Queue", &html! {
        h1 { "Waiting for review" }
        (view::done(&query))
        @if found.gateways.is_empty() { section { p.empty { "No gateway is waiting." } } }
        @for gateway in &found.gateways {
            @let key = ("key", &*gateway.consumer_key);
            section.gateway data-consumer-key=(gateway.consumer_key) {
                h2 { (link(&app.link("/gateway", &[key]), name(view::name_of(gateway)))) }
                (view::facts(gateway))
                (view::decisions(&staff, gateway, &app.link("/gateway", &[key, ("from", "queue")])))
            }
        }
        @if !found.next_page_token.is_empty() { p { a href=(app.link("/queue", &[("page", &found.next_page_token)])) { "Older registrations" } } }
    }))
}

pub async fn list(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let app = &staff.app;
    let found = fetch(&staff, &query, query.get("status").parse()?).await?;
    let rows = found.gateways.iter().map(|gateway| html! {
        td {
            a href=(app.link("/gateway", &[("key", &gateway.consumer_key)])) { (name(view::name_of(gateway))) }
            @if gateway.name_repeated { " " span.badge.warn { "repeated name" } }
        }
        td { (view::status(gateway)) }
        td { code { (gateway.consumer_key) } }
        td { (time(gateway.created_at)) }
    });
    let next = [
        ("search", query.get("search")),
        ("status", query.get("status")),
        ("page", &found.next_page_token),
    ];
    Ok(staff.page("/gateways", "Gateways", &html! {
        h1 { "Gateways" }
        section {
            form.filters role="search" {
                (Field { name: "search", label: "Name, key, URL or email", value: query.get("search"), ..Field::default() })
                (select("status", "Status", GatewayStatus::ALL.iter().map(|status| status.label()), query.get("status")))
                button.primary type="submit" { "Search" }
            }
            (table("Gateways", &["Name", "Status", "Consumer key", "Registered"], rows, "No gateway matches."))
            p.quiet {
                (found.total) " in all. "
                @if !found.next_page_token.is_empty() { a href=(app.link("/gateways", &next)) rel="next" { "Older gateways" } }
            }
        }
    }))
}

async fn fetch(
    staff: &Staff,
    query: &Fields,
    status: GatewayStatus,
) -> Result<ListGatewaysResponse, Failed> {
    let request = ListGatewaysRequest {
        search: query.get("search").to_owned(),
        status: status.into(),
        page_size: 0,
        page_token: query.get("page").to_owned(),
    };
    Ok(staff.app.gateways().list_gateways(staff.request(request)).await?.into_inner())
}
