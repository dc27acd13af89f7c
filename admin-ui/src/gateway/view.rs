//! The pieces that the queue and a gateway's own page share.

use gatepass_pages::{
    Fields,
    widgets::{link, name, time},
};
use gatepass_proto::registry::{Gateway, GatewayStatus};
use maud::{Markup, html};

use crate::session::Staff;

pub fn name_of(gateway: &Gateway) -> &str {
    gateway.details.as_ref().map_or("", |details| &details.name)
}

pub fn status(gateway: &Gateway) -> Markup {
    let tone = match gateway.status() {
        GatewayStatus::Approved => "good",
        GatewayStatus::Pending => "warn",
        _ => "bad",
    };
    html! { span.badge.(tone) { (gateway.status()) } }
}

pub fn facts(gateway: &Gateway) -> Markup {
    let details = gateway.details.clone().unwrap_or_default();
    html! {
        @if gateway.name_repeated { p.notice.warn { "Another gateway has this name. Users could mistake one for the other." } }
        dl {
            dt { "Consumer key" } dd { code.key { (gateway.consumer_key) } }
            dt { "Home" } dd { (link(&details.home_url, &details.home_url)) }
            dt { "Help" } dd { (link(&details.error_url, &details.error_url)) }
            dt { "Email" } dd { (name(&details.email)) }
            dt { "Key" } dd { code { (gateway.key_fingerprint) } " (RSA, " (gateway.key_bits) " bits)" }
            @if gateway.previous_key_until != 0 { dt { "Old key works until" } dd { (time(gateway.previous_key_until)) } }
            dt { "Registered" } dd { (time(gateway.created_at)) }
            @if !gateway.approver.is_empty() { dt { "Decided" } dd { (time(gateway.decided_at)) " by " (name(&gateway.approver)) } }
        }
    }
}

/// The decisions that fit the gateway's status.
pub fn decisions(staff: &Staff, gateway: &Gateway, action: &str) -> Markup {
    let (approve, reject) = (("approve", "Approve", "primary"), ("reject", "Reject", "danger"));
    let choices = match gateway.status() {
        GatewayStatus::Approved => vec![("revoke", "Revoke", "danger")],
        GatewayStatus::Revoked => vec![("reinstate", "Reinstate", "primary")],
        GatewayStatus::Rejected => vec![approve],
        GatewayStatus::Pending | GatewayStatus::Unspecified => vec![approve, reject],
    };
    staff.form(action, &html! {
        .filters {
            // Not an `input`, in which Enter would approve while a rejection is being typed.
            .field { label { "Reason (optional; mailed to the operator)" textarea name="reason" rows="1" {} } }
            @for (value, label, class) in choices { button class=(class) type="submit" name="action" value=(value) { (label) } }
        }
    })
}

/// Confirms the change that led to this page.
pub fn done(query: &Fields) -> Markup {
    let news = match query.get("done") {
        "approve" => "The gateway is approved.",
        "reject" => "The registration is rejected.",
        "revoke" => "The gateway is revoked. Its next request will be refused.",
        "reinstate" => "The gateway is reinstated.",
        "edit" => "The settings are saved.",
        "rotate" => "The key is replaced.",
        "no_secret" => "The secret is removed.",
        _ => return html! {},
    };
    html! { p.notice.good role="status" { (news) } }
}
