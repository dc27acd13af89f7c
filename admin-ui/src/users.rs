//! Standing grants and suspended users.

use axum::response::Response;
use gatepass_pages::{
    Fields, see_other,
    widgets::{Field, credential_filter, credential_kinds, name, notice, scope, table, time},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    registry::{
        ActOnUserRequest, ExplainUserRequest, user_admin_service_client::UserAdminServiceClient,
    },
    transactions::{ListGrantsRequest, ListSuspensionsRequest, UserAction, user_action::Kind},
};
use maud::{Markup, html};

use crate::session::{Failed, Staff, Submitted};

pub async fn show(staff: Staff, query: Fields) -> Result<Markup, Failed> {
    page(&staff, &query, &Fields::default(), None).await
}

pub async fn act(query: Fields, Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    let field = |name| form.get(name).to_owned();
    let (kind, done) = match form.get("action") {
        "end_all" => (Kind::EndGrantsOf(field("username")), ""),
        "suspend" => (Kind::Suspend(field("username")), "suspend"),
        _ if form.has("resume") => (Kind::Resume(field("resume")), "resume"),
        _ if form.has("stop") => (Kind::EndGrant(field("stop")), ""),
        _ => (Kind::EndGrant(field("end")), ""),
    };
    let stop_jobs = form.has("stop") || form.has("stop_jobs");
    let request = staff.request(ActOnUserRequest {
        action: Some(UserAction { kind: Some(kind), reason: field("reason"), stop_jobs }),
    });
    match UserAdminServiceClient::new(staff.app.registry.clone())
        .act_on_user(request)
        .await
        .map_err(Fault::from)
    {
        Ok(answer) => {
            let ended = answer.get_ref().grants_ended.to_string();
            let jobs = if stop_jobs { "stopped" } else { "" };
            Ok(see_other(&here(
                &staff,
                &query,
                &[("done", done), ("ended", &ended), ("jobs", jobs)],
            )))
        }
        Err(fault) => Ok(with_status(&fault, page(&staff, &query, &form, Some(&fault)).await?)),
    }
}

/// This page with the same search, and with what has been `done`.
fn here(staff: &Staff, query: &Fields, done: &[(&str, &str)]) -> String {
    let search = ["user", "gateway", "cluster", "kind"].map(|name| (name, query.get(name)));
    staff.app.link("/users", &[&search, done].concat())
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
    };
    let grants = app.ledger().list_grants(staff.request(request)).await?.into_inner().grants;
    let suspensions = app
        .ledger()
        .list_suspensions(staff.request(ListSuspensionsRequest {}))
        .await?
        .into_inner()
        .suspensions;

    let (here, standing) = (here(staff, query, &[]), standing(staff, query.get("user")).await);
    let may_act = staff.may("UserAdminService/ActOnUser");
    let form = |content: &Markup| html! { @if may_act { (staff.form(&here, content)) } };
    let grant_rows = grants.iter().map(|grant| html! {
        td { a href=(app.link("/ledger", &[("user", &grant.username)])) { (name(&grant.username)) } }
        td { (app.gateway_link(&grant.consumer_key, &grant.gateway_name)) }
        td { (scope(grant.scope.as_ref())) }
        td { (time(grant.created_at)) }
        td { (time(grant.matters_until)) }
        td { (form(&html! { .actions {
            button.danger type="submit" name="end" value=(grant.id) { "End" }
            button.danger type="submit" name="stop" value=(grant.id) { "End and stop jobs" }
        } })) }
    });
    let suspended_rows = suspensions.iter().map(|each| html! {
        td { (name(&each.username)) }
        td { (time(each.at)) " by " (name(&each.actor)) }
        td { (name(&each.reason)) }
        td { (form(&html! { button type="submit" name="resume" value=(each.username) { "Resume" } })) }
    });
    let field = |name, label, from: &'_ Fields| html! { (Field { name, label, value: from.get(name), fault, ..Field::default() }) };
    Ok(staff.page("/users", "Users", &html! {
        h1 { "Users" }
        (notice(fault, &["username", "reason"]))
        @if let Ok(ended) = query.get("ended").parse::<u32>() {
            p.notice.good role="status" {
                @match query.get("done") {
                    "resume" => "The user can sign in again.",
                    "suspend" => { "The user is suspended. Grants ended: " (ended) "." },
                    _ => { "Grants ended: " (ended) "." },
                }
                @if query.has("jobs") { " Clusters that run gatepass-node are told to stop the jobs." }
            }
        }
        section #grants {
            h2 { "Standing grants" }
            form.filters role="search" {
                (field("user", "User", query))
                (field("gateway", "Consumer key", query))
                (field("cluster", "Cluster", query))
                (credential_kinds(query.get("kind")))
                button.primary type="submit" { "Search" }
            }
            (standing)
            (table("Standing grants", &["User", "Gateway", "Access", "Approved", "Until", "Action"], grant_rows, "No grant matches."))
            @if grants.len() == 500 { p.quiet { "These are the newest 500. Search to see others." } }
        }
        section #suspensions {
            h2 { @if may_act { "Stop a user" } @else { "Suspended users" } }
            p.quiet { "A suspended user cannot sign in, and their grants end. X.509 certificates and Slurm tokens already issued work until they expire." }
            (form(&html! { .filters {
                (field("username", "User name", typed))
                (field("reason", "Reason", typed))
                label.check { input type="checkbox" name="stop_jobs" checked[typed.has("stop_jobs")]; "Also stop their grants' jobs" }
                button.danger type="submit" name="action" value="suspend" { "Suspend" }
                button.danger type="submit" name="action" value="end_all" { "End all grants" }
            } }))
            (table("Suspended users", &["User", "Suspended", "Reason", "Action"], suspended_rows, "Nobody is suspended."))
        }
        @if may_act { section #jobs {
            h2 { "Stop an earlier grant's jobs" }
            p.quiet { "On clusters that run gatepass-node, this cancels a grant's jobs and ends the processes that it left. The ledger has each grant's id." }
            (form(&html! { .filters {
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
