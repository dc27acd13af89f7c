//! The lists of gateways: those that wait for review, and all of them.

use gatepass_model::gateway::{GatewayProfile, GatewayStatus};
use gatepass_pages::{
    Fields,
    widgets::{Field, link, name, select, table, time},
};
use gatepass_proto::{
    Fault,
    convert::optional,
    registry::{self as pb, ListGatewaysRequest},
};
use maud::{Markup, html};

use crate::{
    gateway::{self, view},
    session::{Failed, Staff},
};

pub async fn queue(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let app = &staff.app;
    let found = fetch(&staff, &query, None, true).await?;
    let decided = if query.has("done") {
        Some(gateway::fetch(&staff, query.get("key")).await?.0)
    } else {
        None
    };
    Ok(staff.page("/queue", "Queue", &html! {
        h1 { "Waiting for review" }
        @if let Some(gateway) = &decided { (view::done(&query, gateway)) }
        @if found.gateways.is_empty() { section { p.empty { "No gateway is waiting." } } }
        @for gateway in &found.gateways {
            @let key = ("key", &*gateway.consumer_key);
            section.gateway data-consumer-key=(gateway.consumer_key) {
                h2 { (link(Some(&app.link("/gateway", &[key])), name(&gateway.details.name))) @if gateway.status == GatewayStatus::Approved { " " span.badge.warn { "asks for a change" } } }
                (view::facts(gateway))
                (view::request(gateway))
                (view::decisions(&staff, gateway, "queue"))
            }
        }
        @if !found.next_page_token.is_empty() { p { a href=(app.link("/queue", &[("page", &found.next_page_token)])) { "Older registrations" } } }
    }))
}

pub async fn list(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    let app = &staff.app;
    let found =
        fetch(&staff, &query, optional(query.get("status")).map_err(Fault::from)?, false).await?;
    let rows = found.gateways.iter().map(|gateway| html! {
        td {
            a href=(app.link("/gateway", &[("key", &gateway.consumer_key)])) { (name(&gateway.details.name)) }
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
                (select("status", "Status", "", &[&[""], GatewayStatus::LABELS].concat(), query.get("status")))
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

struct Found {
    gateways: Vec<GatewayProfile>,
    next_page_token: String,
    total: u64,
}

async fn fetch(
    staff: &Staff,
    query: &Fields,
    status: Option<GatewayStatus>,
    is_waiting: bool,
) -> Result<Found, Failed> {
    let request = ListGatewaysRequest {
        search: query.get("search").to_owned(),
        status: status.map_or(pb::GatewayStatus::Unspecified, Into::into).into(),
        is_waiting,
        by_name: false,
        page_size: 0,
        page_token: query.get("page").to_owned(),
    };
    let pb::ListGatewaysResponse { gateways, next_page_token, total } =
        staff.app.gateways().list_gateways(staff.request(request)).await?.into_inner();
    let gateways = gateways
        .into_iter()
        .map(TryInto::try_into)
        .collect::<Result<_, _>>()
        .map_err(Fault::internal)?;
    Ok(Found { gateways, next_page_token, total })
}
