//! What the user sees.

use std::net::IpAddr;

use axum::response::Response;
use gatepass_model::{client::Client, gateway::Gateway, request::Freshness};
use gatepass_pages::{
    form_to_elsewhere, see_other,
    widgets::{self, hidden, link, name, notice},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    issuer::{ArriveResponse, Challenge, GetOfferResponse},
    transactions::Progress,
};
use maud::{Markup, html};
use url::Url;

use super::{Described, code, computer, terms, whose::Whose};
use crate::{Edge, callback::with_parameters, home};

/// It is said of every failure, since saying it only of a locked account would tell a guesser.
const MAY_BE_LOCKED: &str =
    "If you are sure of your password, your account may be locked or expired.";

/// An open transaction of an approved gateway. Nothing else gets a password field.
pub struct Page<'a> {
    edge: &'a Edge,
    token: &'a str,
    transaction: Described,
    offer: GetOfferResponse,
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
        let transaction =
            super::describe(edge, token).await.map_err(|fault| dead_end(edge, &fault, None))?;
        let approved = transaction.client.as_ref().map_or(Ok(()), Client::check_approved);
        let answer_lost = transaction.progress == Progress::Approved
            && fault.is_some_and(|fault| fault.reason == Reason::Unavailable);
        let open = if answer_lost { Ok(()) } else { super::check_open(transaction.progress) };
        match approved.map_err(Fault::from).and(open) {
            Ok(()) => Ok(Self { edge, token, transaction, offer: edge.offer().await }),
            Err(ended) => {
                Err(match (&transaction.client, transaction.request.purpose.callback()) {
                    // The program on the user's computer would otherwise wait on.
                    (Some(Client::Computer(_)), Some(callback))
                        if ended.reason == Reason::AttemptsExhausted && !callback.is_empty() =>
                    {
                        let why = format!(
                            "{} {MAY_BE_LOCKED} {}",
                            ended.message,
                            edge.site.help_in_words()
                        );
                        see_other(&with_parameters(
                            callback,
                            &[("error", "access_denied"), ("error_description", &why)],
                        ))
                    }
                    _ => dead_end(edge, &ended, transaction.gateway()),
                })
            }
        }
    }

    pub fn freshness(&self) -> Freshness {
        self.transaction.request.purpose.freshness()
    }

    pub fn is_for_device(&self) -> bool {
        self.transaction.request.purpose.is_for_device()
    }

    pub fn form(
        &self,
        browser: IpAddr,
        page_secret: &str,
        username: &str,
        fault: Option<&Fault>,
    ) -> Response {
        let federation = &self.edge.features.federation;
        let is_personal = matches!(self.transaction.client, Some(Client::Computer(_)));
        let fields =
            if is_personal { widgets::unfocused_credentials } else { widgets::credentials };
        let providers = html! {
            @for (id, provider) in &federation.providers {
                button.primary[!federation.passwords] type="submit" name="depart" value=(id) formnovalidate {
                    "Sign in with " (provider.name)
                }
            }
        };
        let failure = html! {
            (notice(fault, &["username", "password", "code"]))
            @if let Some(fault) = fault.filter(|fault| fault.field.is_none()) {
                p.quiet #help {
                    @if fault.reason == Reason::WrongPassword {
                        "Tries left for this request: " (self.transaction.attempts_left) ". " (MAY_BE_LOCKED) " "
                    }
                    (self.edge.site.help())
                }
            }
        };
        // No field has the focus on a computer's page, so a phone shows only its top.
        let (top, by_the_fields) =
            if is_personal { (failure, html! {}) } else { (html! {}, failure) };
        self.render(
            ("Sign in", &top),
            browser,
            page_secret,
            &html! {
                (by_the_fields)
                @if federation.passwords {
                    (fields(username, fault))
                    @if self.offer.second_factor { (code::field(self.offer.push, fault)) }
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
        browser: IpAddr,
        page_secret: &str,
        provider: &str,
        ArriveResponse { id_token, username, sealed_access_token, needs_code }: &ArriveResponse,
        fault: Option<&Fault>,
    ) -> Response {
        self.render(("Approve", &html! {}), browser, page_secret, &html! {
            (hidden("provider", provider))
            (hidden("id_token", id_token))
            @if let Some(sealed) = sealed_access_token { (hidden("sealed_access_token", sealed)) }
            p.notice.good { @if *needs_code { "Your campus has signed you in as " } @else { "You are signed in as " } b #username { (name(username)) } "." }
            @if *needs_code { (hidden("username", username)) (notice(fault, &["code"])) (code::field(true, fault)) }
            @if fault.is_some() { p.quiet #help { (self.edge.site.help()) } }
            .actions {
                button.primary type="submit" { @if self.transaction.client.is_some() { "Approve" } @else { "Continue" } }
                (self.deny_button())
            }
        })
    }

    pub fn challenge(&self, browser: IpAddr, page_secret: &str, challenge: &Challenge) -> Response {
        self.render(
            ("Second factor", &html! {}),
            browser,
            page_secret,
            &html! {
                (code::challenge(challenge))
                .actions { button.primary type="submit" { "Sign In" } (self.deny_button()) }
            },
        )
    }

    fn render(
        &self,
        (title, top): (&str, &Markup),
        browser: IpAddr,
        page_secret: &str,
        controls: &Markup,
    ) -> Response {
        let (site, request) = (&self.edge.site, &self.transaction.request);
        let callback = request.purpose.callback().unwrap_or_default();
        let computer = request.purpose.authorization().and_then(|it| it.computer.as_ref());
        let gateway = self.transaction.gateway().filter(|it| !it.consumer_key.is_of_staff_pages());
        let whose = Whose::of(&request.purpose);
        form_to_elsewhere(callback, site.card(title, &html! {
            (top)
            @if let Some(computer) = computer {
                (computer::introduce(computer, whose, self.is_for_device().then_some(browser)))
                (terms::show(self.edge, request))
            } @else if let Some(gateway) = gateway {
                h1 { (link(gateway.home_url.as_deref(), name(&gateway.name))) " asks to act " @if whose.is_shared() { "as " (whose.you()) } @else { "for you" } }
                (whose.notice())
                (terms::show(self.edge, request))
            } @else if self.transaction.client.is_some() {
                h1 { "Sign in to the staff pages" }
                p { "If you did not come from there yourself, press Deny. Each such sign-in is on the ledger." }
            } @else {
                h1 { "Sign in to see your certificates" }
                p { "You will see what has been issued in your name, and can end a gateway's access." }
            }
            form method="post" action=(site.path("/authorize")) {
                (hidden("oauth_token", self.token))
                (hidden("page_secret", page_secret))
                (controls)
            }
            @if computer.is_some() {
                p.quiet { "The computer never sees your password." }
            } @else if let Some(gateway) = gateway {
                p.quiet {
                    "The gateway never sees your password."
                    @if let Ok(callback) = Url::parse(callback) {
                        " You will go back to " b { (callback.host_str().unwrap_or_default()) } "."
                    }
                    @if let Some(url) = &gateway.error_url { " " (link(Some(url), "Get help from the gateway")) "." }
                }
            }
        }))
    }

    fn deny_button(&self) -> Markup {
        html! { @if self.transaction.client.is_some() { button type="submit" name="deny" value="1" formnovalidate { "Deny" } } }
    }
}

/// With no gateway, it was a computer that asked.
pub fn denied(edge: &Edge, gateway: Option<&Gateway>) -> Markup {
    edge.site.card("Request denied", &html! {
        h1 { "You denied the request" }
        @if let Some(gateway) = gateway {
            p { (name(&gateway.name)) " has been given nothing." }
            @if let Some(url) = &gateway.home_url { p { (link(Some(url), html! { "Return to " (name(&gateway.name)) })) } }
        } @else {
            p { "The computer has been given nothing." }
            (home::links(edge))
        }
    })
}

pub fn dead_end(edge: &Edge, fault: &Fault, gateway: Option<&Gateway>) -> Response {
    let next = html! {
        @if fault.reason == Reason::AttemptsExhausted { p { (MAY_BE_LOCKED) } }
        @match gateway {
            _ if fault.reason == Reason::Unavailable => p { "Reload this page to try again." },
            None => { p { "Go back to the page or the program that sent you here, and start again." } (home::links(edge)) },
            Some(gateway) => {
                @if gateway.check_approved().is_ok() {
                    p { "Go back to " (link(gateway.home_url.as_deref(), name(&gateway.name))) " and start again." }
                }
                @if let Some(url) = &gateway.error_url { p { "The gateway offers help at " (link(Some(url), url)) } } @else { (home::links(edge)) }
            }
        }
    };
    with_status(fault, edge.site.problem("This request cannot go on", &fault.message, &next))
}
