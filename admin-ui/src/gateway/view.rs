//! The pieces that the queue and a gateway's own page share.

use gatepass_model::gateway::{GatewayProfile, GatewayStatus};
use gatepass_pages::{
    Fields,
    widgets::{link, name, time},
};
use maud::{Markup, html};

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
        @if gateway.name_repeated { p.notice.warn { "Another gateway has this name. Users could mistake one for the other." } }
        dl {
            dt { "Consumer key" } dd { code.key { (gateway.consumer_key) } }
            dt { "Home" } dd { (url(&details.home_url)) }
            dt { "Help" } dd { (url(&details.error_url)) }
            dt { "Email" } dd { @if let Some(email) = &details.email { (name(email)) } }
            dt { "Key" } dd { code { (gateway.key_fingerprint) } " (RSA, " (gateway.key_bits) " bits)" }
            @if let Some(end) = gateway.previous_key_until { dt { "Old key works until" } dd { (time(end)) } }
            dt { "Registered" } dd { (time(gateway.created_at)) }
            @if let Some(approver) = &gateway.approver { dt { "Decided" } dd { @if let Some(at) = gateway.decided_at { (time(at)) } " by " (name(approver)) } }
        }
    }
}

/// The decisions that fit the gateway's status.
pub fn decisions(staff: &Staff, gateway: &GatewayProfile, action: &str) -> Markup {
    if !staff.may("GatewayAdminService/Decide") {
        return html! {};
    }
    let choices = gateway.status.decisions().iter().map(|decision| {
        let class = if decision.status() == GatewayStatus::Approved { "primary" } else { "danger" };
        let (initial, rest) = decision.label().split_at(1);
        (decision.label(), initial.to_uppercase() + rest, class)
    });
    staff.form(action, &html! {
        .filters {
            // Not an `input`, in which Enter would approve while a rejection is being typed.
            .field { label { "Reason (optional; mailed to the operator)" textarea name="reason" rows="1" {} } }
            @for (value, label, class) in choices { button class=(class) type="submit" name="action" value=(value) { (label) } }
            @match gateway.status {
                GatewayStatus::Approved => button.danger type="submit" name="action" value="stop_jobs" { "Revoke and stop its jobs" },
                GatewayStatus::Revoked => button.danger type="submit" name="action" value="stop_jobs" { "Stop its jobs" },
                _ => {}
            }
        }
    })
}

/// Confirms the change that led to this page.
pub fn done(query: &Fields) -> Markup {
    let news = match query.get("done") {
        "approve" => "The gateway is approved.",
        "reject" => "The registration is rejected.",
        "revoke" => "The gateway is revoked. Its next request will be refused.",
        "stop_jobs" => {
            "The gateway is revoked, and clusters that run gatepass-node are told to stop its jobs."
        }
        "reinstate" => "The gateway is reinstated.",
        "edit" => "The settings are saved.",
        "rotate" => "The key is replaced.",
        "no_secret" => "The secret is removed.",
        _ => return html! {},
    };
    html! { p.notice.good role="status" { (news) } }
}
