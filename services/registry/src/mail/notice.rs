//! What each message says.

use gatepass_model::gateway::{Decision, GatewayDetails, GatewayProfile, GatewayStatus};
use gatepass_proto::{convert::or_empty, registry::Alert};

use crate::store::StoredGateway;

#[derive(Clone, Copy)]
pub(crate) enum Notice<'a> {
    Registered(&'a GatewayProfile),
    Alert(&'a Alert),
    Decided { gateway: &'a StoredGateway, decision: Decision, reason: &'a str },
    KeyChanged { gateway: &'a StoredGateway, note: &'a str },
}

impl Notice<'_> {
    pub fn recipients(self, staff: Vec<String>) -> Vec<String> {
        match self {
            Self::Registered(_) | Self::Alert(_) => staff,
            Self::Decided { gateway, .. } | Self::KeyChanged { gateway, .. } => {
                gateway.details.email.iter().cloned().collect()
            }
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
            Self::Decided { gateway, .. } | Self::KeyChanged { gateway, .. } => {
                (&gateway.details.name, &gateway.consumer_key)
            }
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
                     {warning}Home: {home_url}\nHelp: {error_url}\nEmail: {email}\nKey: {}",
                    gateway.key_fingerprint
                );
                ("registered", news)
            }
            Self::Alert(alert) => {
                let advice = "If the gateway's key may be in other hands, revoke it. Otherwise dismiss the alert.";
                ("alert", format!("{}\n\n{advice}", alert.summary))
            }
            Self::Decided { decision, reason, .. } => {
                let effect = match decision.status() {
                    GatewayStatus::Approved => "It can ask for its users' certificates",
                    _ => "Its requests are refused",
                };
                let reason =
                    if reason.is_empty() { String::new() } else { format!("\n\nReason: {reason}") };
                let done = decision.past_tense();
                (done, format!("Your gateway has been {done}. {effect} from now on.{reason}"))
            }
            Self::KeyChanged { note, .. } => {
                ("key changed", format!("{note}\n\nIf you did not ask for this, tell us at once."))
            }
        };
        let subject = subject(&format!("Gateway {event}"), name);
        (subject, format!("{news}\n\nGateway: {name}\nConsumer key: {consumer_key}\n"))
    }
}

pub(super) fn subject(event: &str, name: &str) -> String {
    // A mail reader would decode `=?…?=` in a subject into other text.
    format!("{event}: {}", name.replace("=?", "= ?"))
}
