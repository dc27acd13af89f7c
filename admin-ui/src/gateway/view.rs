//! The pieces that the queue and a gateway's own page share.

use gatepass_model::gateway::{GatewayProfile, GatewayStatus, label_of};
use gatepass_pages::{
    Fields, settings,
    widgets::{link, name, opener, table, time},
};
use maud::{Markup, html};

use super::action::Action;
use crate::session::Staff;

pub fn status(gateway: &GatewayProfile) -> Markup {
    let tone = match gateway.status {
        GatewayStatus::Approved => "good",
        GatewayStatus::Pending => "warn",
        _ => "bad",
    };
    html! { span.badge.(tone) { (gateway.status) } }
}

pub fn facts(gateway: &GatewayProfile) -> Markup {
    let details = &gateway.details;
    let url = |url: &Option<String>| html! { @if let Some(url) = url { (link(Some(url), url)) } };
    html! {
        @if gateway.name_repeated { p.notice.warn { "Another gateway has this name" @if gateway.request.contains_key("name") { ", or the one that it asks for" } ". Users could mistake one for the other." } }
        dl {
            dt { "Consumer key" } dd { code.key { (gateway.consumer_key) } }
            dt { "Home" } dd { (url(&details.home_url)) }
            dt { "Help" } dd { (url(&details.error_url)) }
            dt { "Email" } dd { @if let Some(email) = &details.email { (name(email)) } }
            dt { "Key" } dd {
                @if gateway.public_key_pem.is_empty() { "None" }
                @else if gateway.key_fingerprint.is_empty() { "None that works" }
                @else { code { (gateway.key_fingerprint) } " (" (gateway.key_kind) ", " (gateway.key_bits) " bits)" }
                @if gateway.has_secret { ". It has a client secret." }
            }
            @if gateway.has_registration_token { dt { "Registration token" } dd { "It has one. Whoever holds it can replace the key." } }
            @if let Some(end) = gateway.previous_key_until { dt { "Old key works until" } dd { (time(end)) } }
            dt { "Registered" } dd { (time(gateway.created_at)) }
            @if let Some(approver) = &gateway.approver { dt { "Decided" } dd { @if let Some(at) = gateway.decided_at { (time(at)) } " by " (name(approver)) } }
        }
    }
}

/// What it has asked for, beside what it has.
pub fn request(gateway: &GatewayProfile) -> Markup {
    let now = gateway.typed();
    let rows = gateway.request.iter().map(|(field, asked)| html! {
        td { b { (label_of(field)) } }
        td { div.quiet { "Now" } (settings::value(field, now.get(field).map_or("", String::as_str))) }
        td { div.quiet { "Asks for" } (settings::value(field, asked)) }
    });
    html! { @if !gateway.request.is_empty() { div.request {
        (table(&format!("What {} asks for", gateway.consumer_key), &["Setting", "Present", "Requested"], rows, ""))
        @if has_whole_account(gateway) { p.notice.warn { "It would not be confined: each user who approves it gives it their whole account." } }
    } } }
}

fn has_whole_account(gateway: &GatewayProfile) -> bool {
    let asked = gateway.typed_as_requested();
    let is = |field: &str, text: &str| asked.get(field).is_some_and(|it| it == text);
    is("access", "full") && (is("ssh", "true") || !is("clusters", ""))
}

/// The settings that it has, other than the defaults.
pub fn terms(gateway: &GatewayProfile) -> Markup {
    let terms = gateway.settings.in_words();
    html! { @if !terms.is_empty() {
        h2 { "Its present terms" }
        dl { @for (label, value) in terms { dt { (label) } dd { (name(&value)) } } }
    } }
}

/// `from` is the page to go back to, if that is the queue.
pub fn decisions(staff: &Staff, gateway: &GatewayProfile, from: &str) -> Markup {
    let fits = |action: &&Action| {
        from != "queue" || ["approve", "reject", "decline"].contains(&action.name)
    };
    html! { @if staff.may("GatewayAdminService/Decide") {
        .actions { @for action in Action::decisions(gateway).filter(fits) { (button(staff, gateway, action, from)) } }
    } }
}

pub fn button(staff: &Staff, gateway: &GatewayProfile, action: &Action, from: &str) -> Markup {
    let ((class, label), version) = (action.button(gateway), gateway.version.to_string());
    let fields = [
        ("key", &*gateway.consumer_key),
        ("confirm", action.name),
        ("version", &version),
        ("from", from),
    ];
    opener(
        &staff.app.site.path("/gateway"),
        &fields,
        if action.decision.is_some() { class } else { "" },
        label,
    )
}

/// Confirms the change that led to this page, unless the gateway has changed again.
pub fn done(query: &Fields, gateway: &GatewayProfile) -> Markup {
    let news = match query.get("done") {
        _ if query.get("version") != gateway.version.to_string() => None,
        "edit" => Some("has the settings that you saved."),
        "rotate" => Some("has its new key."),
        name => Action::named(name).map(|action| action.result),
    };
    html! { @if let Some(news) = news { p.notice.good role="status" { "The gateway " b { (name(&gateway.details.name)) } " " (news) } } }
}
