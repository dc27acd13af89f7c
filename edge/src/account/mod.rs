//! `/account`: users see what was issued in their name, and end grants.

mod page;

use axum::{
    Extension,
    extract::State,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use gatepass_model::{GrantId, Terms, request::Purpose};
use gatepass_pages::{ClientAddress, Fields, Posted, csrf, see_other, widgets, with_status};
use gatepass_proto::{
    Fault, Reason,
    transactions::{
        EndOwnGrantRequest, LeaveAccountRequest, ViewAccountRequest, open_request::Sender,
    },
};
use gatepass_secrets::token;
use maud::html;
use page::{Ending, Page};

use crate::{Edge, Shared, callback::with_parameters, session::cookie, sign_in};

pub async fn show(
    State(edge): Shared,
    Extension(address): ClientAddress,
    headers: HeaderMap,
    query: Fields,
) -> Response {
    let session = cookie().read(&headers).unwrap_or_default();
    let view = async {
        if let Some(ending) = Ending::read(&query) {
            return load(&edge, &session, of_grant(ending.grant))
                .await?
                .confirm(ending, "", None)
                .map(IntoResponse::into_response);
        }
        let request = ViewAccountRequest {
            page_token: query.get("page").to_owned(),
            grants_page_token: query.get("grants_page").to_owned(),
            project_grants_page_token: query.get("projects_page").to_owned(),
            filter: Some(widgets::credential_filter(&query)),
            ..of_grant(query.get("grant"))
        };
        let page = match load(&edge, &session, request).await {
            Err(fault) if fault.reason == Reason::SessionEnded => {
                let sender = Sender::Address(address.to_string());
                let token =
                    edge.begin(sender, Terms::default(), None, |_| Purpose::Account).await?;
                return Ok(sign_in::redirect(&edge, &token));
            }
            page => page?,
        };
        // The news comes from the record, so that an address cannot make the page say what is not so.
        let ended = match query.get("ended").parse::<GrantId>() {
            Ok(id) => load(&edge, &session, of_grant(&id)).await?.account.approvals.pop(),
            Err(_) => None,
        };
        Ok(page.list(&query, ended.as_ref()).into_response())
    };
    view.await.unwrap_or_else(|fault| failed(&edge, &fault))
}

pub async fn submit(State(edge): Shared, headers: HeaderMap, Posted(form): Posted) -> Response {
    let session = cookie().read(&headers).unwrap_or_default();
    let url = edge.account_url().unwrap_or_default();
    let act = async {
        if !token::same(form.get("csrf"), &csrf(&session)) {
            return Err(Fault::new(Reason::SessionEnded, ""));
        }
        let Some(ending @ Ending { grant, stop_jobs }) = Ending::read(&form) else {
            edge.access().leave_account(LeaveAccountRequest { session }).await?;
            let page = edge.site.card(
                "Signed out",
                &html! { h1 { "You have signed out" } p { a href=(url) { "Sign in again" } } },
            );
            return Ok(cookie().clear(page.into_response()));
        };
        let reason = form.get("reason");
        let request = EndOwnGrantRequest {
            session: session.clone(),
            grant_id: grant.to_owned(),
            stop_jobs,
            reason: reason.to_owned(),
        };
        match edge.access().end_own_grant(request).await.map_err(Fault::from) {
            Ok(_) => Ok(see_other(&with_parameters(
                &url,
                &[("ended", grant), ("jobs", "1")][..=usize::from(stop_jobs)],
            ))),
            Err(fault) if fault.field.is_some() => {
                let page = load(&edge, &session, of_grant(grant)).await?;
                Ok(with_status(&fault, page.confirm(ending, reason, Some(&fault))?))
            }
            Err(fault) => Err(fault),
        }
    };
    act.await.unwrap_or_else(|fault| failed(&edge, &fault))
}

fn of_grant(id: &str) -> ViewAccountRequest {
    ViewAccountRequest { grant_id: id.to_owned(), ..ViewAccountRequest::default() }
}

async fn load<'a>(
    edge: &'a Edge,
    session: &'a str,
    request: ViewAccountRequest,
) -> Result<Page<'a>, Fault> {
    let request = ViewAccountRequest { session: session.to_owned(), ..request };
    Ok(Page { edge, session, account: edge.access().view_account(request).await?.into_inner() })
}

fn failed(edge: &Edge, fault: &Fault) -> Response {
    let back = html! { p { a href=[edge.account_url()] { "Go to your certificates" } } };
    let message = match fault.reason {
        Reason::SessionEnded => "You are no longer signed in, so nothing was changed.",
        _ => &fault.message,
    };
    with_status(fault, edge.site.problem("That did not work", message, &back))
}
