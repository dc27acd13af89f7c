//! What each message says.

use gatepass_model::gateway::{
    GatewayDetails, GatewayProfile, GatewayStatus, Setting, Typed, label_of,
};
use gatepass_proto::{convert::or_empty, registry::Alert};

use crate::store::StoredGateway;

#[derive(Clone, Copy)]
pub(crate) enum Notice<'a> {
    Registered(&'a GatewayProfile),
    Alert(&'a Alert),
    Decided {
        gateway: &'a StoredGateway,
        outcome: &'a str,
        reason: &'a str,
    },
    Changed {
        gateway: &'a StoredGateway,
        note: &'a str,
    },
    /// An approved gateway has asked for a change.
    Asked {
        gateway: &'a StoredGateway,
        note: &'a str,
    },
    KeyChanged {
        gateway: &'a StoredGateway,
        note: &'a str,
    },
}

impl Notice<'_> {
    pub fn recipients(self, staff: Vec<String>) -> Vec<String> {
        match self {
            Self::Registered(_) | Self::Alert(_) => staff,
            Self::Asked { gateway, .. } => {
                staff.into_iter().chain(gateway.details.email.clone()).collect()
            }
            Self::Decided { gateway, .. }
            | Self::Changed { gateway, .. }
            | Self::KeyChanged { gateway, .. } => gateway.details.email.iter().cloned().collect(),
        }
    }

    /// The subject and the body.
    pub fn text(self) -> (String, String) {
        let (name, consumer_key): (_, &str) = match self {
            Self::Registered(gateway) => (&gateway.details.name, &gateway.consumer_key),
            Self::Alert(alert) if alert.consumer_key.is_empty() => {
                return (
                    format!("Site alert: {}", alert.rule.replace('_', " ")),
                    format!("{}\n", alert.summary),
                );
            }
            Self::Alert(alert) => (&alert.gateway_name, &alert.consumer_key),
            Self::Decided { gateway, .. }
            | Self::Changed { gateway, .. }
            | Self::Asked { gateway, .. }
            | Self::KeyChanged { gateway, .. } => (&gateway.details.name, &gateway.consumer_key),
        };
        let (event, news) = match self {
            Self::Registered(gateway) => {
                let GatewayDetails { home_url, error_url, email, .. } = &gateway.details;
                let [home_url, error_url, email] =
                    [home_url, error_url, email].map(|value| or_empty(value.as_ref()));
                let warning = if gateway.name_repeated {
                    "Take care: another gateway has the same name.\n\n"
                } else {
                    ""
                };
                let news = format!(
                    "A gateway has registered, and waits for review. Nothing below has been verified.\n\n\
                     {warning}Home: {home_url}\nHelp: {error_url}\nEmail: {email}\nKey: {}{}",
                    if gateway.key_fingerprint.is_empty() {
                        "none, but a client secret"
                    } else {
                        &gateway.key_fingerprint
                    },
                    section("It asks for:", asked(&gateway.request)),
                );
                ("registered", news)
            }
            Self::Alert(alert) => {
                let advice = "If the gateway's key may be in other hands, revoke it. Otherwise dismiss the alert.";
                ("alert", format!("{}\n\n{advice}", alert.summary))
            }
            Self::Decided { gateway, outcome, reason } => {
                (outcome, decided(gateway, outcome, reason))
            }
            Self::Changed { note, .. } => (
                "changed",
                format!(
                    "Your gateway has been changed. {note}.\n\nIf you did not expect this, tell us at once."
                ),
            ),
            Self::Asked { note, .. } => (
                "change requested",
                format!(
                    "A change was asked for with the gateway's registration token, and waits for staff. {note}."
                ),
            ),
            Self::KeyChanged { note, .. } => {
                ("key changed", format!("{note}\n\nIf you did not ask for this, tell us at once."))
            }
        };
        let subject = subject(&format!("Gateway {event}"), name);
        (subject, format!("{news}\n\nGateway: {name}\nConsumer key: {consumer_key}\n"))
    }
}

fn decided(gateway: &StoredGateway, outcome: &str, reason: &str) -> String {
    let news = match outcome.strip_prefix("request ") {
        Some(outcome) => format!("Your gateway's request has been {outcome}."),
        None => format!("Your gateway has been {outcome}."),
    };
    let reason = if reason.is_empty() { String::new() } else { format!("\n\nReason: {reason}") };
    if gateway.status != GatewayStatus::Approved {
        return format!("{news} Its requests are refused from now on.{reason}");
    }
    let lack = if gateway.settings.redirect_uris.is_empty() {
        "\n\nIt has no redirect URI, so it cannot use OAuth 2."
    } else {
        ""
    };
    [
        news,
        reason,
        section("Its terms:", gateway.settings.in_words()),
        lack.to_owned(),
        section("It has asked for these, and does not have them yet:", asked(&gateway.request)),
        or_empty(
            (!gateway.service_urls.is_empty()).then(|| format!("\n\n{}", gateway.service_urls)),
        ),
    ]
    .concat()
}

fn asked(request: &Typed) -> Vec<(&str, String)> {
    request.iter().map(|(field, text)| (label_of(field), Setting::words_for(field, text))).collect()
}

fn section(heading: &str, rows: Vec<(&str, String)>) -> String {
    let lines: Vec<_> =
        rows.into_iter().map(|(label, value)| format!("\n  {label}: {value}")).collect();
    or_empty((!lines.is_empty()).then(|| format!("\n\n{heading}{}", lines.concat())))
}

pub(super) fn subject(event: &str, name: &str) -> String {
    // A mail reader would decode `=?…?=` in a subject into other text.
    format!("{event}: {}", name.replace("=?", "= ?"))
}
