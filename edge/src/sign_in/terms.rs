//! What the user is asked to approve, in words.

use gatepass_model::{
    Permission,
    gateway::{SshTerms, Terms},
    grant::Authorization,
    time::in_words,
};
use gatepass_pages::widgets::{link, time};
use maud::{Markup, html};

use crate::Edge;

/// `seconds` is the lifetime of an X.509 certificate. `authorization` is absent for OAuth 1.0a.
pub fn show(
    edge: &Edge,
    terms: &Terms,
    seconds: u32,
    authorization: Option<&Authorization>,
) -> Markup {
    let (site, lifetime) = (&edge.site.name, in_words(seconds.into()));
    let certificate = if terms.proxy_limited { "a limited certificate" } else { "a certificate" };
    let Some(Authorization { scope, renew_until, .. }) = authorization else {
        return html! {
            p #terms { "If you sign in, it gets " (certificate) " that lets it use your " (site) " account for " b { (lifetime) } "." }
        };
    };
    let can_be_ended = scope.has(Permission::OfflineAccess) || scope.has(Permission::Ssh);
    html! {
        p { "If you go ahead, it can:" }
        ul #terms {
            li { "Learn your " (site) " user name." }
            @for permission in scope.iter() {
                @match permission {
                    Permission::OpenId => {}
                    Permission::Profile => li { "Learn your full name." },
                    Permission::Email => li { "Learn your email address." },
                    Permission::Getcert => li { "Get " (certificate) " that lets it use your account for up to " b { (lifetime) } "." },
                    Permission::Ssh => li {
                        b { "Log in as you by SSH" }
                        @if let Some(ssh) = &edge.features.ssh { " for up to " b { (ssh.lifetimes().longest(terms.max_lifetime)) } }
                        (ssh_terms(&terms.ssh))
                    },
                    Permission::OfflineAccess => li {
                        b { "Renew this access without asking you again" }
                        @if let Some(end) = *renew_until { ", until " b { (time(end)) } } "."
                    },
                }
            }
        }
        @if can_be_ended {
            p.quiet { "You can end its access at any time on " (link(edge.account_url().as_deref(), "your certificates page")) "." }
        }
    }
}

fn ssh_terms(ssh: &SshTerms) -> Markup {
    html! {
        @if let Some(networks) = &ssh.source_address { ", only from " code { (networks) } }
        @if let Some(command) = &ssh.force_command { ", only to run " code { (command) } } @else { ", to run any command" }
        @match (ssh.permit_pty, ssh.permit_forwarding) {
            (false, false) => ", with no terminal and no forwarding.",
            (true, false) => ", with a terminal but no forwarding.",
            (false, true) => ", with forwarding but no terminal.",
            (true, true) => ", with a terminal and forwarding.",
        }
    }
}
