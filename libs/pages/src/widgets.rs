//! Pieces of pages.

use gatepass_model::{ClusterId, CredentialKind, time};
use gatepass_proto::{
    Fault,
    transactions::{CredentialFilter, Grant, GrantUse, Scope},
};
use gatepass_telemetry::request;
use maud::{Markup, Render, html};

/// A labelled input, marked if `fault` is about it.
#[derive(Clone, Copy, Default)]
pub struct Field<'a> {
    pub name: &'a str,
    pub label: &'a str,
    pub value: &'a str,
    pub hint: &'a str,
    /// The `type` attribute, or `textarea`. Empty is text.
    pub kind: &'a str,
    pub autocomplete: Option<&'a str>,
    pub required: bool,
    pub autofocus: bool,
    pub fault: Option<&'a Fault>,
}

impl Render for Field<'_> {
    fn render(&self) -> Markup {
        let Self { name, label, hint, kind, autocomplete, required, .. } = *self;
        let error = mistake_in(name, self.fault);
        let is_first_error = self.fault.is_some_and(|fault| fault.field.as_deref() == Some(name));
        // A private key is never shown again, whichever field it was pasted into.
        let value =
            if gatepass_pkix::holds_private_key(self.value.as_bytes()) { "" } else { self.value };
        let notes = [
            (!hint.is_empty()).then(|| format!("{name}-hint")),
            error.map(|_| format!("{name}-error")),
        ];
        let notes = Some(notes.into_iter().flatten().collect::<Vec<_>>().join(" "))
            .filter(|ids| !ids.is_empty());
        let (invalid, autofocus) = (error.map(|_| "true"), self.autofocus || is_first_error);
        html! {
            .field {
                label for=(name) { (label) }
                @if !hint.is_empty() { p.quiet id={ (name) "-hint" } { (hint) } }
                @if kind == "textarea" {
                    // A browser drops one line break at the start.
                    textarea id=(name) name=(name) rows="4" spellcheck="false" required[required]
                        autofocus[autofocus] aria-invalid=[invalid] aria-describedby=[notes] { "\n" (value) }
                } @else {
                    input id=(name) name=(name) type=(if kind.is_empty() { "text" } else { kind })
                        value=(value) autocomplete=[autocomplete] autocapitalize="none" spellcheck="false"
                        required[required] autofocus[autofocus] aria-invalid=[invalid] aria-describedby=[notes];
                }
                @if let Some(error) = error { p.error id={ (name) "-error" } role="alert" { (error) } }
            }
        }
    }
}

pub(crate) fn mistake_in<'a>(name: &str, fault: Option<&'a Fault>) -> Option<&'a str> {
    fault?.mistakes().find(|(field, _)| *field == name).map(|(_, message)| message)
}

/// The name and password fields, as password managers expect them.
pub fn credentials(username: &str, fault: Option<&Fault>) -> Markup {
    credential_fields(username, fault, true)
}

/// These fields suit a page whose top must be read. A phone would scroll past it to a field in focus.
pub fn unfocused_credentials(username: &str, fault: Option<&Fault>) -> Markup {
    credential_fields(username, fault, false)
}

fn credential_fields(username: &str, fault: Option<&Fault>, focus: bool) -> Markup {
    let field = Field { required: true, fault, ..Field::default() };
    html! {
        (Field { name: "username", label: "User name", value: username,
            autocomplete: Some("username"), autofocus: focus && username.is_empty(), ..field })
        (Field { name: "password", label: "Password", kind: "password",
            autocomplete: Some("current-password"), autofocus: focus && !username.is_empty(), ..field })
    }
}

/// Tells of a fault, unless it is about one of `fields`, which tells of it itself.
pub fn notice(fault: Option<&Fault>, fields: &[&str]) -> Markup {
    let fault =
        fault.filter(|fault| !fault.field.as_deref().is_some_and(|field| fields.contains(&field)));
    html! {
        @if let Some(fault) = fault {
            p.notice.bad role="alert" { (fault.message) " " small { "Request id " code #request-id { (request::id()) } } }
        }
    }
}

/// A choice among `values`, of which an empty one stands for any.
pub fn select(name: &str, label: &str, hint: &str, values: &[&str], chosen: &str) -> Markup {
    html! {
        .field {
            label for=(name) { (label) }
            @if !hint.is_empty() { p.quiet { (hint) } }
            select id=(name) name=(name) {
                @for &value in values {
                    option value=(value) selected[value == chosen] { @if value.is_empty() { "any" } @else { (value.replace('_', " ")) } }
                }
            }
        }
    }
}

/// A choice among values that each have their own words, or of any.
pub fn choice<'a>(
    name: &str,
    label: &str,
    options: impl Iterator<Item = (&'a str, &'a str)>,
    chosen: &str,
) -> Markup {
    html! {
        .field {
            label for=(name) { (label) }
            select id=(name) name=(name) {
                @for (value, words) in [("", "any")].into_iter().chain(options) { option value=(value) selected[value == chosen] { (words) } }
            }
        }
    }
}

pub fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// Text from a user, kept from changing the direction of what stands around it.
pub fn name(text: &str) -> Markup {
    html! { bdi { (text) } }
}

/// An imported gateway may have no URL, and then there is only the text.
pub fn link(url: Option<&str>, text: impl Render) -> Markup {
    html! { @if let Some(url) = url { a href=(url) rel="noreferrer" { (text) } } @else { (text) } }
}

pub fn time(at: i64) -> Markup {
    html! { @if at != 0 { time datetime=(time::rfc3339(at)) { (time::minute(at)) } } }
}

/// A table, or `empty` if there are no rows.
pub fn table(
    label: &str,
    headings: &[&str],
    rows: impl IntoIterator<Item = Markup>,
    empty: &str,
) -> Markup {
    let mut rows = rows.into_iter().peekable();
    html! {
        @if rows.peek().is_none() { p.empty { (empty) } } @else {
            .scroll role="group" aria-label=(label) tabindex="0" {
                table {
                    thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
                    tbody { @for row in rows { tr { (row) } } }
                }
            }
        }
    }
}

/// What a grant allows, in a few words, with its clusters by id.
pub fn scope(scope: Option<&Scope>) -> String {
    scope.map_or_else(String::new, |scope| {
        gatepass_model::Scope::from(scope.clone()).in_words(ClusterId::unless_default)
    })
}

/// Names the shared account of a grant or an entry, if it has one.
pub fn run_as(account: &str) -> Markup {
    html! { @if !account.is_empty() { div { "As " b { (name(account)) } } } }
}

/// What tells one grant from another of the same name.
pub fn grant_facts(grant: &Grant, used: Option<&GrantUse>) -> Markup {
    html! {
        (run_as(&grant.account))
        @if let Some(binding) = &grant.binding { div.quiet { "Key " code { (binding.fingerprint) } } }
        @if let Some(used) = used {
            @if !used.user_address.is_empty() { div.quiet { "Approved from " (used.user_address) } }
            div.quiet {
                @if used.last_used_at == 0 { "Nothing issued yet" } @else { "Last used " (time(used.last_used_at)) }
                @if !used.last_address.is_empty() { " from " (used.last_address) }
            }
        }
    }
}

/// A button that only opens another page, so a second click that lands on it does nothing.
pub fn opener(action: &str, fields: &[(&str, &str)], class: &str, label: &str) -> Markup {
    html! { form action=(action) {
        @for (name, value) in fields { @if !value.is_empty() { (hidden(name, value)) } }
        button class=(class) type="submit" { (label) }
    } }
}

pub fn credential_kinds(chosen: &str) -> Markup {
    choice(
        "kind",
        "Credential",
        CredentialKind::ALL.iter().map(|kind| (kind.label(), kind.in_words())),
        chosen,
    )
}

/// What the fields `cluster` and `kind` ask for.
pub fn credential_filter(query: &crate::Fields) -> CredentialFilter {
    CredentialFilter {
        cluster: query.get("cluster").to_owned(),
        kind: query.get("kind").to_owned(),
    }
}
