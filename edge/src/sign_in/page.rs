//! What the user sees.

use axum::response::Response;
use gatepass_model::time::in_words;
use gatepass_pages::{
    form_to_any_https,
    widgets::{self, hidden, link, name, notice},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    issuer::ArriveResponse,
    registry::{LookupResponse, SshSettings},
    transactions::{Authorization, DescribeResponse, describe_response::Standing},
};
use maud::{Markup, html};
use url::Url;

use crate::Edge;

/// An open transaction of an approved gateway. Nothing else gets a password field.
pub struct Page<'a> {
    edge: &'a Edge,
    token: &'a str,
    transaction: DescribeResponse,
    /// Absent for the user's own page.
    gateway: Option<LookupResponse>,
}

impl<'a> Page<'a> {
    /// The error is the page to show instead.
    pub async fn load(edge: &'a Edge, token: &'a str) -> Result<Self, Response> {
        Self::load_after(edge, token, None).await
    }

    /// A sign-in may have been recorded though its answer was lost. The same form, sent again, then
    /// gets the verifier, so it has to be offered.
    pub async fn load_after(
        edge: &'a Edge,
        token: &'a str,
        fault: Option<&Fault>,
    ) -> Result<Self, Response> {
        let (transaction, gateway) =
            super::describe(edge, token).await.map_err(|fault| dead_end(edge, &fault, None))?;
        let approved = gateway.as_ref().map_or(Ok(()), LookupResponse::check_approved);
        let answer_lost = transaction.standing() == Standing::Approved
            && fault.is_some_and(|fault| fault.reason == Reason::Unavailable);
        let open = if answer_lost { Ok(()) } else { super::check_open(&transaction) };
        match approved.and(open) {
            Ok(()) => Ok(Self { edge, token, transaction, gateway }),
            Err(fault) => Err(dead_end(edge, &fault, gateway.as_ref())),
        }
    }

    pub fn form(&self, page_secret: &str, username: &str, fault: Option<&Fault>) -> Response {
        let federation = &self.edge.features.federation;
        let providers = html! {
            @for (id, provider) in &federation.providers {
                button.primary[!federation.passwords] type="submit" name="depart" value=(id) formnovalidate {
                    "Sign in with " (provider.name)
                }
            }
        };
        self.render(
            "Sign in",
            page_secret,
            &html! {
                (notice(fault, &["username", "password"]))
                @if fault.is_some_and(|fault| fault.reason == Reason::WrongPassword) {
                    p.quiet { "Tries left for this request: " (self.transaction.attempts_left) }
                }
                @if federation.passwords {
                    (widgets::credentials(username, fault))
                    .actions { button.primary type="submit" { "Sign In" } (self.deny_button()) }
                    @if !federation.providers.is_empty() { p.or.quiet { "or" } .actions.stacked { (providers) } }
                } @else {
                    .actions.stacked { (providers) (self.deny_button()) }
                }
            },
        )
    }

    /// A provider may sign the user in without asking, so the approval is a step of its own.
    pub fn confirmation(
        &self,
        page_secret: &str,
        provider: &str,
        ArriveResponse { id_token, username, sealed_access_token }: &ArriveResponse,
    ) -> Response {
        self.render("Approve", page_secret, &html! {
            (hidden("provider", provider))
            (hidden("id_token", id_token))
            @if let Some(sealed) = sealed_access_token { (hidden("sealed_access_token", sealed)) }
            p.notice.good { "You are signed in as " b #username { (name(username)) } "." }
            .actions {
                button.primary type="submit" { @if self.gateway.is_some() { "Approve" } @else { "Continue" } }
                (self.deny_button())
            }
        })
    }

    fn render(&self, title: &str, page_secret: &str, controls: &Markup) -> Response {
        let site = &self.edge.site;
        form_to_any_https(site.card(title, &html! {
            @if let Some(gateway) = &self.gateway {
                h1 { (link(&gateway.home_url, name(&gateway.name))) " asks to act for you" }
                (self.terms(gateway))
            } @else {
                h1 { "Sign in to see your certificates" }
                p { "You will see what has been issued in your name, and can end a gateway's access." }
            }
            form method="post" action=(site.path("/authorize")) {
                (hidden("oauth_token", self.token))
                (hidden("page_secret", page_secret))
                (controls)
            }
            @if let Some(gateway) = &self.gateway {
                p.quiet {
                    "The gateway never sees your password."
                    @if let Ok(callback) = Url::parse(&self.transaction.callback) {
                        " You will go back to " b { (callback.host_str().unwrap_or_default()) } "."
                    }
                    @if !gateway.error_url.is_empty() { " " (link(&gateway.error_url, "Get help from the gateway")) "." }
                }
            }
        }))
    }

    fn terms(&self, gateway: &LookupResponse) -> Markup {
        let settings = gateway.settings.clone().unwrap_or_default();
        let lifetime = in_words(self.transaction.lifetime_seconds.into());
        let certificate =
            if settings.proxy_limited { "a limited certificate" } else { "a certificate" };
        let Some(Authorization { scope: Some(scope), renew_until, .. }) =
            self.transaction.authorization
        else {
            return html! {
                p #terms {
                    "If you sign in, it gets " (certificate) " that lets it use your " (self.edge.site.name)
                    " account for " b { (lifetime) } "."
                }
            };
        };
        let ssh = self.edge.features.ssh.as_ref().filter(|_| scope.ssh);
        html! {
            p { "If you go ahead, it can:" }
            ul #terms {
                li { "Learn your " (self.edge.site.name) " user name." }
                @if scope.getcert { li { "Get " (certificate) " that lets it use your account for up to " b { (lifetime) } "." } }
                @if let Some(ssh) = ssh {
                    li {
                        b { "Log in as you by SSH" } " for up to "
                        b { (in_words(ssh.lifetimes().grant(u32::MAX, settings.max_lifetime_seconds).into())) }
                        (ssh_terms(&settings.ssh.unwrap_or_default()))
                    }
                }
                @if scope.offline_access {
                    li { b { "Renew this access without asking you again" } ", until " b { (widgets::time(renew_until)) } "." }
                }
            }
            @if let Some(account) = self.edge.account_url().filter(|_| scope.offline_access || scope.ssh) {
                p.quiet { "You can end its access at any time on " (link(&account, "your certificates page")) "." }
            }
        }
    }

    fn deny_button(&self) -> Markup {
        html! { @if self.gateway.is_some() { button type="submit" name="deny" value="1" formnovalidate { "Deny" } } }
    }
}

fn ssh_terms(ssh: &SshSettings) -> Markup {
    html! {
        @if !ssh.source_address.is_empty() { ", only from " code { (ssh.source_address) } }
        @if ssh.force_command.is_empty() { ", to run any command" } @else { ", only to run " code { (ssh.force_command) } }
        @match (ssh.permit_pty, ssh.permit_forwarding) {
            (false, false) => ", with no terminal and no forwarding.",
            (true, false) => ", with a terminal but no forwarding.",
            (false, true) => ", with forwarding but no terminal.",
            (true, true) => ", with a terminal and forwarding.",
        }
    }
}

pub fn denied(edge: &Edge, gateway: &LookupResponse) -> Markup {
    edge.site.card("Request denied", &html! {
        h1 { "You denied the request" }
        p { (name(&gateway.name)) " has been given nothing." }
        @if !gateway.home_url.is_empty() { p { (link(&gateway.home_url, html! { "Return to " (name(&gateway.name)) })) } }
    })
}

pub fn dead_end(edge: &Edge, fault: &Fault, gateway: Option<&LookupResponse>) -> Response {
    let next = html! {
        @match gateway {
            _ if fault.reason == Reason::Unavailable => p { "Reload this page to try again." },
            None => p { "Go back to the page that sent you here, and start again." },
            Some(gateway) => {
                @if gateway.check_approved().is_ok() {
                    p { "Go back to " (link(&gateway.home_url, name(&gateway.name))) " and start again." }
                }
                @if !gateway.error_url.is_empty() { p { "The gateway offers help at " (link(&gateway.error_url, &gateway.error_url)) } }
            }
        }
    };
    with_status(fault, edge.site.problem("This request cannot go on", &fault.message, &next))
}
