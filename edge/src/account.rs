//! `/account`: users see what was issued in their name, and end grants.

use axum::{
    Extension,
    extract::State,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use gatepass_model::{CredentialKind, Scope, Terms, request::Purpose};
use gatepass_pages::{
    ClientAddress, Fields, Posted, csrf, see_other,
    widgets::{self, hidden, name, table, time},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        EndOwnGrantRequest, Grant, LeaveAccountRequest, ViewAccountRequest, ViewAccountResponse,
        open_request::Sender,
    },
};
use gatepass_secrets::token;
use maud::{Markup, html};

use crate::{Edge, Shared, callback::with_parameters, session::cookie, sign_in};

pub async fn show(
    State(edge): Shared,
    Extension(address): ClientAddress,
    headers: HeaderMap,
    query: Fields,
) -> Response {
    let session = cookie().read(&headers).unwrap_or_default();
    let view = async {
        let request = ViewAccountRequest {
            session: session.clone(),
            page_token: query.get("page").to_owned(),
            filter: Some(widgets::credential_filter(&query)),
        };
        match edge.access().view_account(request).await.map_err(Fault::from) {
            Ok(account) => Ok(page(&edge, account.get_ref(), &session, &query).into_response()),
            Err(fault) if fault.reason == Reason::SessionEnded => {
                let sender = Sender::Address(address.to_string());
                let token =
                    edge.begin(sender, Terms::default(), None, |_| Purpose::Account).await?;
                Ok(sign_in::redirect(&edge, &token))
            }
            Err(fault) => Err(fault),
        }
    };
    view.await.unwrap_or_else(|fault| failed(&edge, &fault))
}

pub async fn submit(State(edge): Shared, headers: HeaderMap, Posted(form): Posted) -> Response {
    let session = cookie().read(&headers).unwrap_or_default();
    let url = edge.account_url().unwrap_or_default();
    let act = async {
        if !token::same(form.get("csrf"), &csrf(&session)) {
            return Err(Fault::new(
                Reason::SessionEnded,
                "You are no longer signed in, so nothing was changed.",
            ));
        }
        if let Some(button) = ["end", "stop"].into_iter().find(|button| form.has(button)) {
            let (grant_id, stop_jobs) = (form.get(button).to_owned(), button == "stop");
            edge.access()
                .end_own_grant(EndOwnGrantRequest { session, grant_id, stop_jobs })
                .await?;
            return Ok(see_other(&format!(
                "{url}?ended=1{}",
                if stop_jobs { "&jobs=1" } else { "" }
            )));
        }
        edge.access().leave_account(LeaveAccountRequest { session }).await?;
        let page = edge.site.card(
            "Signed out",
            &html! { h1 { "You have signed out" } p { a href=(url) { "Sign in again" } } },
        );
        Ok(cookie().clear(page.into_response()))
    };
    act.await.unwrap_or_else(|fault| failed(&edge, &fault))
}

fn page(edge: &Edge, account: &ViewAccountResponse, session: &str, query: &Fields) -> Markup {
    let clusters = &edge.features.clusters;
    let name_of = |id: &str| {
        id.parse().ok().map(|id| clusters.name_of(&id).unwrap_or(&edge.site.name).to_owned())
    };
    let form = |content: Markup| html! { form method="post" action=[edge.account_url()] { (hidden("csrf", &csrf(session))) (content) } };
    let with_node: Vec<_> =
        clusters.keys().filter(|id| clusters.has_node(id)).filter_map(|id| name_of(id)).collect();
    let reaches_a_node = |grant: &Grant| {
        let scope = grant.scope.clone().map(Scope::from).unwrap_or_default();
        scope.clusters_by(CredentialKind::Ssh).any(|id| clusters.has_node(id))
    };
    // With a filter, a standing grant may be missing from the list, and would look like an earlier one.
    let is_filtered = ["cluster", "kind"].iter().any(|field| !query.get(field).is_empty());
    let grants = account.grants.iter().map(|grant| html! {
        td { (name(&grant.gateway_name)) }
        td { @if let Some(scope) = grant.scope.clone().map(Scope::from) { (scope.in_words(|id| clusters.name_of(id))) } }
        td { (time(grant.created_at)) }
        td { (time(grant.matters_until)) }
        td { (form(html! { .actions {
            button.danger type="submit" name="end" value=(grant.id) { "End access" }
            @if reaches_a_node(grant) { button.danger type="submit" name="stop" value=(grant.id) { "End and stop its jobs" } }
        } })) }
    });
    let approvals = account
        .approvals
        .iter()
        .filter(|entry| account.grants.iter().all(|grant| grant.id != entry.grant_id));
    let earlier: Vec<_> = approvals.map(|entry| html! {
        td { (name(&entry.gateway_name)) }
        td { (time(entry.at)) }
        td { (form(html! { button.danger type="submit" name="stop" value=(entry.grant_id) { "Stop its jobs" } })) }
    }).collect();
    let certificates = account.certificates.iter().map(|entry| {
        html! {
            td { (name(&entry.gateway_name)) }
            td { @if let Some(kind) = entry.kind().to_model().and_then(CredentialKind::recorded_as) { (kind.in_words()) } }
            td { @if let Some(cluster) = name_of(&entry.cluster) { (name(&cluster)) } }
            td { (time(entry.at)) }
            td { (time(entry.not_after)) }
            td { code { (entry.serial) } }
        }
    });
    let kept = [
        ("cluster", query.get("cluster")),
        ("kind", query.get("kind")),
        ("page", &account.next_page_token),
    ];
    let older = with_parameters(&edge.account_url().unwrap_or_default(), &kept);
    let sign_out = form(html! { (name(&account.username)) button type="submit" { "Sign out" } });
    edge.site.wide("Your certificates", &sign_out, &html! {
        h1 { "Your certificates" }
        @if query.has("ended") { p.notice.good role="status" { "That access has ended." @if query.has("jobs") { " The clusters are told to stop its jobs." } } }
        @if !clusters.is_empty() { (filters(edge, query)) }
        section #grants {
            h2 { "Gateways and computers with access" }
            p.quiet {
                "Ending access stops renewal and revokes its SSH certificates. "
                "An X.509 certificate or a token that it already has works until it expires. "
                @if with_node.is_empty() { "Its open connections and its jobs go on." } @else {
                    "On " (name(&with_node.join(", "))) " it also closes its connections, and you can stop the jobs that it started by SSH."
                }
            }
            (table("Gateways and computers with access", &["Gateway or computer", "Access", "Approved", "Until", "Action"], grants, "No gateway has standing access."))
        }
        @if !with_node.is_empty() && !earlier.is_empty() && !is_filtered {
            section #earlier {
                h2 { "Earlier access" }
                p.quiet { "These have ended, but jobs that they started may still be running." }
                (table("Earlier access", &["Gateway or computer", "Approved", "Action"], earlier.into_iter(), ""))
            }
        }
        section #certificates {
            h2 { "Issued in your name" }
            (table("Issued in your name", &["Gateway or computer", "Kind", "Cluster", "Issued", "Expires", "Serial"], certificates, "Nothing has been issued."))
            @if !account.next_page_token.is_empty() { p { a href=(older) { "Older certificates" } } }
        }
    })
}

fn filters(edge: &Edge, query: &Fields) -> Markup {
    let clusters = &edge.features.clusters;
    let options =
        clusters.keys().map(|id| (&**id, clusters.name_of(id).unwrap_or(&edge.site.name)));
    html! {
        form.filters role="search" {
            (widgets::choice("cluster", "Cluster", options, query.get("cluster")))
            (widgets::credential_kinds(query.get("kind")))
            button type="submit" { "Filter" }
        }
    }
}

fn failed(edge: &Edge, fault: &Fault) -> Response {
    let back = html! { p { a href=[edge.account_url()] { "Go to your certificates" } } };
    with_status(fault, edge.site.problem("That did not work", &fault.message, &back))
}
