//! What each message says.

use gatepass_proto::registry::{Gateway, GatewayDetails};

use crate::tables::{alert, client};

#[derive(Clone, Copy)]
pub(crate) enum Notice<'a> {
    Registered(&'a Gateway),
    Alert(&'a alert::Model),
    Decided { gateway: &'a client::Model, done: &'a str, serving: bool, reason: &'a str },
    KeyChanged { gateway: &'a client::Model, note: &'a str },
}

impl Notice<'_> {
    /// The address of the gateway's operator, unless this goes to staff.
    pub fn operator(&self) -> Option<&str> {
        match self {
            Self::Registered(_) | Self::Alert(_) => None,
            Self::Decided { gateway, .. } | Self::KeyChanged { gateway, .. } => {
                Some(&gateway.email)
            }
        }
    }

    /// The subject and the body.
    pub fn text(self) -> (String, String) {
        let (subject, name, consumer_key, news) = match self {
            Self::Registered(gateway) => {
                let GatewayDetails { name, home_url, error_url, email } =
                    gateway.details.clone().unwrap_or_default();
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
                ("Gateway registered".to_owned(), name, &gateway.consumer_key, news)
            }
            Self::Alert(alert) => {
                let news = format!(
                    "{}\n\nIf the gateway's key may be in other hands, revoke it. Otherwise dismiss the alert.",
                    alert.summary
                );
                ("Gateway alert".to_owned(), alert.gateway_name.clone(), &alert.consumer_key, news)
            }
            Self::Decided { gateway, done, serving, reason } => {
                let effect = if serving {
                    "It can ask for its users' certificates"
                } else {
                    "Its requests are refused"
                };
                let reason =
                    if reason.is_empty() { String::new() } else { format!("\n\nReason: {reason}") };
                let news = format!("Your gateway has been {done}. {effect} from now on.{reason}");
                (format!("Gateway {done}"), gateway.name.clone(), &gateway.consumer_key, news)
            }
            Self::KeyChanged { gateway, note } => {
                let news = format!("{note}\n\nIf you did not ask for this, tell us at once.");
                (
                    "Gateway key changed".to_owned(),
                    gateway.name.clone(),
                    &gateway.consumer_key,
                    news,
                )
            }
        };
        // A mail reader would decode `=?…?=` in a subject into other text.
        let subject = format!("{subject}: {}", name.replace("=?", "= ?"));
        (subject, format!("{news}\n\nGateway: {name}\nConsumer key: {consumer_key}\n"))
    }
}
