//! Standing grants and suspended users.

mod action;

pub use action::act;
use axum::response::{IntoResponse, Response};
use gatepass_pages::{
    Fields,
    widgets::{
        Field, credential_filter, credential_kinds, grant_facts, hidden, name, notice, opener,
        scope, table, time,
    },
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    registry::{ExplainUserRequest, user_admin_service_client::UserAdminServiceClient},
    transactions::{ListGrantsRequest, ListGrantsResponse, ListSuspensionsRequest},
};
use maud::{Markup, html};

use crate::{
    ledger,
    session::{Failed, Staff},
};

const SEARCH: [&str; 4] = ["user", "gateway", "cluster", "kind"];

pub async fn show(staff: Staff, query: Fields) -> Result<Response, Failed> {
    if !query.has("confirm") {
        return Ok(page(&staff, &query, &Fields::default(), None).await?.into_response());
    }
    Ok(match action::confirm(&staff, &query, &query, None).await {
        Ok(page) => page.into_response(),
        Err(fault) => with_status(&fault, page(&staff, &query, &query, Some(&fault)).await?),
    })
}

/// This page with the same search, and with `more`.
fn here(staff: &Staff, query: &Fields, more: &[(&str, &str)]) -> String {
    staff.app.link("/users", &[&SEARCH.map(|name| (name, query.get(name))), more].concat())
}

async fn page(
    staff: &Staff,
    query: &Fields,
    typed: &Fields,
    fault: Option<&Fault>,
) -> Result<Markup, Failed> {
    let app = &staff.app;
    let request = ListGrantsRequest {
        username: query.get("user").to_owned(),
        consumer_key: query.get("gateway").to_owned(),
        filter: Some(credential_filter(query)),
        page_token: query.get("page").to_owned(),
        grant_id: String::new(),
    };
    // A mistake in the search must leave the page there to mend it.
    let (found, mistake) =
        match app.ledger().list_grants(staff.request(request)).await.map_err(Fault::from) {
            Err(mistake) if mistake.field.is_some() => {
                (ListGrantsResponse::default(), Some(mistake))
            }
            found => (found?.into_inner(), None),
        };
    let suspensions = app
        .ledger()
        .list_suspensions(staff.request(ListSuspensionsRequest {}))
        .await?
        .into_inner()
        .suspensions;

    let (standing, may_act) =
        (standing(staff, query.get("user")).await, staff.may("UserAdminService/ActOnUser"));
    let no_such_cluster =
        ledger::unknown_cluster(staff, query.get("cluster"), found.grants.is_empty()).await;
    let (path, search) = (app.site.path("/users"), SEARCH.map(|name| (name, query.get(name))));
    let button = |field, value: &str, class, label| {
        html! {
            @if may_act { (opener(&path, &[&search[..], &[("confirm", "1"), (field, value)]].concat(), class, label)) }
        }
    };
    let form = |content: Markup| html! { @if may_act { form action=(path) { (hidden("confirm", "1")) (content) } } };
    let grant_rows = found.grants.iter().map(|grant| html! {
        td { a href=(app.link("/ledger", &[("user", &grant.username)])) { (name(&grant.username)) } }
        td {
            (app.gateway_link(&grant.consumer_key, &grant.gateway_name))
            (grant_facts(grant, found.uses.get(&grant.id)))
            div.quiet { a href=(app.link("/ledger", &[("grant", &grant.id)])) { "Its entries" } }
        }
        td { (scope(grant.scope.as_ref())) }
        td { (time(grant.created_at)) }
        td { (time(grant.matters_until)) }
        td { .actions { (button("end", &grant.id, "danger", "End")) (button("stop", &grant.id, "danger", "End and stop jobs")) } }
    });
    let suspended_rows = suspensions.iter().map(|each| {
        html! {
            td { (name(&each.username)) }
            td { (time(each.at)) " by " (name(&each.actor)) }
            td { (name(&each.reason)) }
            td { (button("resume", &each.username, "", "Resume")) }
        }
    });
    let field =
        |name, label| html! { (Field { name, label, value: query.get(name), ..Field::default() }) };
    Ok(staff.page("/users", "Users", &html! {
        h1 { "Users" }
        (notice(fault, &["username"]))
        (action::done(query))
        section #grants {
            h2 { "Standing grants" }
            form.filters role="search" {
                (field("user", "User"))
                (field("gateway", "Consumer key"))
                (field("cluster", "Cluster"))
                (credential_kinds(query.get("kind")))
                button.primary type="submit" { "Search" }
            }
            (notice(mistake.as_ref(), &[])) (no_such_cluster) (standing)
            (table("Standing grants", &["User", "Gateway", "Access", "Approved", "Until", "Action"], grant_rows, "No grant matches."))
            @if !found.next_page_token.is_empty() { p { a rel="next" href=(here(staff, query, &[("page", &found.next_page_token)])) { "Older grants" } } }
        }
        section #suspensions {
            h2 { @if may_act { "Stop a user" } @else { "Suspended users" } }
            p.quiet { "A suspended user cannot sign in, and their grants end. X.509 certificates and tokens already issued work until they expire." }
            (form(html! {
                .filters { (Field { name: "username", label: "User name", value: typed.get("username"), required: true, fault, ..Field::default() }) }
                // Neither is chosen at first, so Enter cannot choose one.
                fieldset {
                    legend { "What to do" }
                    @for (value, label) in [("suspend", "Suspend"), ("end_all", "End all grants")] {
                        label.check { input type="radio" name="action" value=(value) required checked[typed.get("action") == value]; (label) }
                    }
                }
                label.check { input type="checkbox" name="stop_jobs" checked[typed.has("stop_jobs")]; "Also stop their grants' jobs" }
                .actions { button type="submit" { "Continue" } }
            }))
            (table("Suspended users", &["User", "Suspended", "Reason", "Action"], suspended_rows, "Nobody is suspended."))
        }
        @if may_act { section #jobs {
            h2 { "Stop an earlier grant's jobs" }
            p.quiet { "On clusters that run gatepass-node, this cancels a grant's jobs and ends the processes that it left. The ledger has each grant's id." }
            (form(html! { .filters {
                (Field { name: "stop", label: "Grant id", value: typed.get("stop"), required: true, ..Field::default() })
                button.danger type="submit" { "Stop its jobs" }
            } }))
        } }
    }))
}

/// What the directory says of the user who was searched for.
async fn standing(staff: &Staff, user: &str) -> Markup {
    if user.trim().is_empty() || !staff.may("UserAdminService/ExplainUser") {
        return html! {};
    }
    let request = staff.request(ExplainUserRequest { username: user.to_owned() });
    let answer =
        UserAdminServiceClient::new(staff.app.registry.clone()).explain_user(request).await;
    html! { @match answer.map(tonic::Response::into_inner).map_err(Fault::from) {
        Ok(said) => p.notice.good[said.is_in_good_standing].warn[!said.is_in_good_standing] #standing { "The directory on " b { (name(user)) } ": " (said.description) },
        Err(Fault { reason: Reason::NotOffered, .. }) => {},
        Err(fault) => p.quiet #standing { "The directory could not be asked. " (fault.message) },
    } }
}
