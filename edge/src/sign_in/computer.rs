//! What a user is told of a computer that asks for a personal grant.

use std::net::IpAddr;

use gatepass_model::personal::Computer;
use gatepass_pages::widgets::name;
use maud::{Markup, html};

use super::whose::Whose;
use crate::Edge;

/// `elsewhere` is the browser's address in the device flow. In the other flow the browser itself
/// brings the request, so the two addresses say nothing.
pub fn introduce(computer: &Computer, whose: Whose<'_>, elsewhere: Option<IpAddr>) -> Markup {
    html! {
        h1 { "Let a computer log in as " (whose.you()) "?" }
        (whose.notice())
        p { "Go ahead only if you have just run " code { "gatepass-login" } " yourself, and it shows this key." }
        dl #computer {
            dt { "Calls itself" } dd { (name(&computer.name)) }
            @if elsewhere.is_some() {
                dt { "Asked from" } dd { (computer.address) }
            } @else {
                dt { "Asked from" } dd { "Unknown. Anyone can send you a link to this page, so compare the key." }
            }
            dt { "Key" } dd { code { (computer.binding.fingerprint) } }
        }
        @if let Some(browser) = elsewhere.filter(|&browser| !computer.is_near(browser)) {
            p.notice.bad #elsewhere {
                b { "Warning: that computer is not on the same network as this browser" } ", which is at " (browser) ". "
                "Unless you are using it right now, choose Deny: someone may be trying to get into your account."
            }
        }
    }
}

pub fn approved(edge: &Edge) -> Markup {
    edge.site.card("Signed in", &html! {
        h1 { "The computer can now log in" }
        p { "You can close this page, and go back to your terminal." }
        p.quiet { "You can end its access at any time on " a href=[edge.account_url()] { "your certificates page" } "." }
    })
}
