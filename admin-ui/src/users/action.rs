//! Ending grants, and suspending and resuming users. Each is confirmed on a page that names whom it hits.

use axum::response::Response;
use gatepass_model::{GrantId, Username};
use gatepass_pages::{
    Fields, see_other,
    widgets::{grant_facts, name, scope, time},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    registry::{ActOnUserRequest, user_admin_service_client::UserAdminServiceClient},
    transactions::{
        EntryKind, LedgerEntry, ListGrantsRequest, ListGrantsResponse, QueryLedgerRequest,
        UserAction, user_action::Kind,
    },
};
use maud::{Markup, html};

use super::{here, page};
use crate::{
    confirm::Confirmation,
    session::{Failed, Staff, Submitted},
};

const FIELDS: [&str; 6] = ["action", "username", "resume", "end", "stop", "stop_jobs"];

/// Gives the action, and whether it also stops jobs.
fn read(fields: &Fields) -> Result<(Kind, bool), Fault> {
    let field = |name| fields.get(name).to_owned();
    let kind = match fields.get("action") {
        "end_all" => Kind::EndGrantsOf(field("username")),
        "suspend" => Kind::Suspend(field("username")),
        _ if fields.has("resume") => Kind::Resume(field("resume")),
        _ if fields.has("stop") => Kind::EndGrant(field("stop")),
        _ if fields.has("end") => Kind::EndGrant(field("end")),
        _ => {
            return Err(Fault::invalid(
                "action",
                "Choose whether to suspend the user, or only to end their grants.",
            ));
        }
    };
    Ok((kind, fields.has("stop") || fields.has("stop_jobs")))
}

/// `fields` say what is to be done, and `query` has the search to go back to.
pub(super) async fn confirm(
    staff: &Staff,
    query: &Fields,
    fields: &Fields,
    fault: Option<&Fault>,
) -> Result<Markup, Fault> {
    let (kind, stop_jobs) = read(fields)?;
    let (question, facts, label) = match &kind {
        Kind::EndGrant(id) => describe_grant(staff, id, stop_jobs).await?,
        Kind::Suspend(user) => {
            (html! { "Suspend " (name(user)) "?" }, describe_user(staff, user).await?, "Suspend")
        }
        Kind::EndGrantsOf(user) => (
            html! { "End all grants of " (name(user)) "?" },
            describe_user(staff, user).await?,
            "End all grants",
        ),
        Kind::Resume(_) | Kind::RevokeCertificate(_) => {
            (html! { "Let " (name(fields.get("resume"))) " sign in again?" }, html! {}, "Resume")
        }
    };
    let (is_resume, back) = (matches!(kind, Kind::Resume(_)), here(staff, query, &[]));
    let kept: Vec<_> =
        FIELDS.into_iter().filter(|it| fields.has(it)).map(|it| (it, fields.get(it))).collect();
    let confirmation = Confirmation {
        section: "/users",
        question,
        facts: html! {
            (facts)
            @if !is_resume { p { "An ended grant cannot be brought back." @if stop_jobs { " Its jobs are cancelled too, on clusters that run gatepass-node." } } }
        },
        action: &back,
        fields: &kept,
        reason: Some(("Reason (optional; kept on the ledger)", fields.get("reason"))),
        button: (if is_resume { "primary" } else { "danger" }, label),
        cancel: &back,
        fault,
    };
    Ok(confirmation.page(staff))
}

pub async fn act(query: Fields, Submitted(staff, form): Submitted) -> Result<Response, Failed> {
    match apply(&staff, &query, &form).await {
        Ok(address) => Ok(see_other(&address)),
        Err(fault) if fault.field.as_deref() == Some("reason") => {
            Ok(with_status(&fault, confirm(&staff, &query, &form, Some(&fault)).await?))
        }
        Err(fault) => Ok(with_status(&fault, page(&staff, &query, &form, Some(&fault)).await?)),
    }
}

/// Gives the address of the page that tells of it.
async fn apply(staff: &Staff, query: &Fields, form: &Fields) -> Result<String, Fault> {
    let (kind, stop_jobs) = read(form)?;
    let (done, who, is_unknown) = match &kind {
        Kind::EndGrant(id) => {
            // A grant can be ended while the ledger cannot be searched.
            let approval = approval(staff, id).await.ok();
            (
                "end",
                approval.map_or_else(
                    || id.clone(),
                    |it| format!("{} at {}", it.username, it.gateway_name),
                ),
                false,
            )
        }
        Kind::Suspend(user) => ("suspend", user.clone(), is_unknown(staff, user).await),
        Kind::EndGrantsOf(user) => ("end_all", user.clone(), is_unknown(staff, user).await),
        Kind::Resume(_) | Kind::RevokeCertificate(_) => {
            ("resume", form.get("resume").to_owned(), false)
        }
    };
    let action =
        Some(UserAction { kind: Some(kind), reason: form.get("reason").to_owned(), stop_jobs });
    let mut users = UserAdminServiceClient::new(staff.app.registry.clone());
    let ended =
        users.act_on_user(staff.request(ActOnUserRequest { action })).await?.get_ref().grants_ended;
    let flag = |is_set| if is_set { "1" } else { "" };
    Ok(here(
        staff,
        query,
        &[
            ("done", done),
            ("who", &who),
            ("ended", &ended.to_string()),
            ("jobs", flag(stop_jobs)),
            ("unknown", flag(is_unknown)),
        ],
    ))
}

/// Tells of the action that led to this page.
pub(super) fn done(query: &Fields) -> Markup {
    let (who, is_unknown) = (html! { b { (name(query.get("who"))) } }, query.has("unknown"));
    html! { @if let (true, Ok(ended)) = (query.has("done"), query.get("ended").parse::<u32>()) {
        p.notice.good[!is_unknown].warn[is_unknown] role="status" {
            @match query.get("done") {
                "resume" => { "The user " (who) " can sign in again." },
                "suspend" => { "The user " (who) " is suspended. Grants ended: " (ended) "." },
                _ => { "For " (who) ". Grants ended: " (ended) "." },
            }
            @if is_unknown { " Nobody has ever signed in under that name, so check its spelling." }
            @if query.has("jobs") { " Clusters that run gatepass-node are told to stop the jobs." }
        }
    } }
}

async fn describe_grant(
    staff: &Staff,
    id: &str,
    stop_jobs: bool,
) -> Result<(Markup, Markup, &'static str), Fault> {
    let found =
        grants(staff, ListGrantsRequest { grant_id: id.to_owned(), ..Default::default() }).await?;
    let whose = |user, gateway| html! { (name(user)) " at " (name(gateway)) "?" };
    if let Some(grant) = found.grants.iter().find(|grant| grant.id.eq_ignore_ascii_case(id.trim()))
    {
        let facts = html! { dl {
            dt { "Approved" } dd { (time(grant.created_at)) }
            dt { "Access" } dd { (scope(grant.scope.as_ref())) (grant_facts(grant, found.uses.get(&grant.id))) }
        } };
        let question = html! { "End the grant of " (whose(&grant.username, &grant.gateway_name)) };
        return Ok((question, facts, if stop_jobs { "End and stop jobs" } else { "End" }));
    }
    if !stop_jobs {
        return Err(Fault::new(Reason::NotFound, "That grant has ended already."));
    }
    let LedgerEntry { username, gateway_name, at, .. } = &approval(staff, id).await?;
    Ok((
        html! { "Stop the jobs of " (whose(username, gateway_name)) },
        html! { p { "It was approved at " (time(*at)) "." } },
        "Stop its jobs",
    ))
}

async fn describe_user(staff: &Staff, user: &str) -> Result<Markup, Fault> {
    let username = user.parse::<Username>()?.into();
    let found = grants(staff, ListGrantsRequest { username, ..Default::default() }).await?;
    Ok(html! {
        @if found.is_user_unknown {
            p.notice.warn role="alert" { "Nobody has ever signed in under this name. Check its spelling." }
        }
        p { "Standing grants, which all end: " (found.grants.len()) @if !found.next_page_token.is_empty() { " and more" } "." }
    })
}

async fn is_unknown(staff: &Staff, user: &str) -> bool {
    let request = ListGrantsRequest { username: user.to_owned(), ..Default::default() };
    grants(staff, request).await.is_ok_and(|found| found.is_user_unknown)
}

async fn grants(staff: &Staff, request: ListGrantsRequest) -> Result<ListGrantsResponse, Fault> {
    Ok(staff.app.ledger().list_grants(staff.request(request)).await?.into_inner())
}

async fn approval(staff: &Staff, grant: &str) -> Result<LedgerEntry, Fault> {
    let request = QueryLedgerRequest {
        grant_id: grant.parse::<GrantId>()?.into(),
        kind: EntryKind::Granted.into(),
        ..Default::default()
    };
    let mut found = staff.app.ledger().query_ledger(staff.request(request)).await?.into_inner();
    found.entries.pop().ok_or_else(|| Fault::new(Reason::NotFound, "No grant has that id."))
}
