use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use gatepass_model::ledger::EntryKind;
use gatepass_pages::{
    Fields,
    widgets::{Field, choice, name, notice, run_as, table, time},
    with_status,
};
use gatepass_proto::{
    Fault,
    transactions::{LedgerEntry, QueryLedgerRequest, QueryLedgerResponse},
};
use gatepass_rpc::ledger::{
    export,
    search::{self, Search},
};
use maud::{Markup, html};

use crate::{
    App,
    session::{Failed, Staff},
};

const FILTERS: [&str; 9] =
    ["user", "gateway", "serial", "kind", "since", "until", "entry", "grant", "cluster"];

pub async fn show(staff: Staff, query: Fields) -> Response {
    let app = &staff.app;
    let found = async {
        let request = QueryLedgerRequest {
            page_token: query.get("page").to_owned(),
            ..request(&staff, &query).await?
        };
        Ok::<_, Fault>(app.ledger().query_ledger(staff.request(request)).await?.into_inner())
    };
    let found = found.await;
    let fault = found.as_ref().err();
    let is_empty = found.as_ref().is_ok_and(|found| found.entries.is_empty());
    let no_such_cluster = unknown_cluster(&staff, query.get("cluster"), is_empty).await;
    let filters = FILTERS.map(|name| (name, query.get(name)));
    let field = |name, label, kind| Field {
        name,
        label,
        kind,
        value: query.get(name),
        fault,
        ..Field::default()
    };
    let page = staff.page("/ledger", "Ledger", &html! {
        h1 { "Ledger" }
        section {
            form.filters role="search" {
                (field("user", "User", ""))
                (field("gateway", "Gateway", ""))
                (field("serial", "Serial", ""))
                (field("grant", "Grant", ""))
                (field("cluster", "Cluster", ""))
                (kinds(query.get("kind")))
                (field("since", "From (UTC)", "date"))
                (field("until", "To (UTC)", "date"))
                button.primary type="submit" { "Search" }
            }
            (notice(fault, &["user", "gateway", "serial", "grant", "cluster", "since", "until"]))
            (no_such_cluster)
            @if let Ok(QueryLedgerResponse { entries: rows, next_page_token }) = &found {
                (entries(app, rows))
                .actions {
                    @if !next_page_token.is_empty() {
                        a.button rel="next" href=(app.link("/ledger", &[&filters[..], &[("page", next_page_token)]].concat())) { "Older entries" }
                    }
                    a.button href=(app.link("/ledger.csv", &filters)) { "Export as CSV" }
                }
            }
        }
    });
    match fault {
        Some(fault) => with_status(fault, page),
        None => page.into_response(),
    }
}

/// Streams page by page. A failure breaks the download off, so a short file never looks whole.
pub async fn download(staff: Staff, query: Fields) -> Result<Response, Failed> {
    let mut pages = Box::pin(search::pages(
        staff.app.registry.clone(),
        request(&staff, &query).await?,
        staff.session.clone(),
    ));
    let first = pages.try_next().await?.unwrap_or_default();
    let start = [export::heading(), export::rows(&first)].concat();
    let body = stream::iter([Ok(start)]).chain(pages.map_ok(|entries| export::rows(&entries)));
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"ledger.csv\""),
    ];
    Ok((headers, Body::from_stream(body)).into_response())
}

async fn request(staff: &Staff, query: &Fields) -> Result<QueryLedgerRequest, Fault> {
    let [user, gateway, serial, kind, since, until, entry, grant, cluster] =
        FILTERS.map(|name| query.get(name));
    // On a page, nobody takes this word for X.509 alone, which is what it means to scripts.
    let kind = if kind == "issued" { "credential" } else { kind };
    Search { user, gateway, serial, kind, since, until, entry, grant, cluster }
        .request(staff.app.registry.clone(), &staff.session)
        .await
}

/// Explains an empty list. A cluster that has left the config may still have entries.
pub async fn unknown_cluster(staff: &Staff, typed: &str, is_empty: bool) -> Markup {
    let id = typed.trim().to_ascii_lowercase();
    let targets = if is_empty && !id.is_empty() { staff.targets().await } else { None };
    html! { @if let Some(targets) = targets.filter(|it| !it.clusters.contains_key(&id)) {
        p.notice.warn role="alert" {
            "This site has no cluster " b { (name(&id)) } ". It has: " (targets.clusters.into_keys().collect::<Vec<_>>().join(", ")) "."
        }
    } }
}

fn kinds(chosen: &str) -> Markup {
    let each = EntryKind::ALL.iter().map(|&kind| {
        (if kind == EntryKind::Issued { "x509" } else { kind.label() }, in_words(kind))
    });
    let groups = [("issued", "all issued"), ("failure", "failed or unfinished")];
    let options: Vec<_> =
        groups.map(|(value, words)| (value, words.to_owned())).into_iter().chain(each).collect();
    choice("kind", "Kind", options.iter().map(|(value, words)| (*value, &**words)), chosen)
}

fn in_words(kind: EntryKind) -> String {
    if kind == EntryKind::Issued {
        "X.509 issued".to_owned()
    } else {
        kind.label().replace('_', " ")
    }
}

pub fn entries(app: &App, entries: &[LedgerEntry]) -> Markup {
    let rows = entries.iter().map(|entry| {
        let kind = entry.kind().to_model();
        let tone = match kind {
            Some(EntryKind::FailedSignIn | EntryKind::Unfinished) => "bad",
            _ if kind == Some(EntryKind::Granted) || !entry.serial.is_empty() => "good",
            _ => "",
        };
        html! {
            td { (time(entry.at)) div.quiet { "Entry " (entry.id) } }
            td { span.badge.(tone) { (kind.map_or_else(String::new, in_words)) } @if !entry.cluster.is_empty() { div.quiet { "Cluster " (entry.cluster) } } }
            td { (name(&entry.username)) (run_as(&entry.run_as)) div.quiet { (entry.user_address) } }
            td {
                @if !entry.consumer_key.is_empty() { (app.gateway_link(&entry.consumer_key, &entry.gateway_name)) }
                div.quiet { (entry.gateway_address) }
            }
            td {
                @if !entry.serial.is_empty() {
                    div { (name(&entry.subject)) }
                    div.quiet { "Serial " code { (entry.shown_serial()) } ", until " (time(entry.not_after)) }
                }
                div.quiet[!entry.serial.is_empty()] {
                    @if !entry.actor.is_empty() { b { (name(&entry.actor)) } " " }
                    (name(&entry.detail))
                    @if !entry.grant_id.is_empty() { " " a href=(app.link("/ledger", &[("grant", &entry.grant_id)])) { "All of this grant" } }
                }
            }
        }
    });
    table(
        "Ledger entries",
        &["When", "Kind", "User", "Gateway", "Detail"],
        rows,
        "There are no entries.",
    )
}
