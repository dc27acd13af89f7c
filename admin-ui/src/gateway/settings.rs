//! The form for a gateway's details and settings.

use gatepass_model::time::{in_words, parse_duration};
use gatepass_pages::{
    Fields,
    widgets::{Field, hidden},
};
use gatepass_proto::{
    Fault,
    registry::{EditGatewayRequest, Gateway, edit_gateway_request::Urls},
};
use maud::{Markup, Render, html};

pub fn fields(gateway: &Gateway, typed: &Fields, fault: Option<&Fault>) -> Markup {
    let (details, settings) =
        (gateway.details.clone().unwrap_or_default(), gateway.settings.clone().unwrap_or_default());
    let ssh = settings.ssh.unwrap_or_default();
    let again = typed.get("action") == "edit";
    let input = |kind, name, label, hint, stored: &str| {
        Field {
            kind,
            name,
            label,
            hint,
            value: if again { typed.get(name) } else { stored },
            fault,
            ..Field::default()
        }
        .render()
    };
    let check = |name, label, stored: bool| {
        html! {
            label.check { input type="checkbox" name=(name) checked[if again { typed.has(name) } else { stored }]; (label) }
        }
    };
    let lifetime = if settings.max_lifetime_seconds == 0 {
        String::new()
    } else {
        in_words(settings.max_lifetime_seconds.into())
    };
    html! {
        (hidden("action", "edit"))
        .columns {
            div {
                (input("", "name", "Name", "", &details.name))
                (input("", "home_url", "Home URL", "", &details.home_url))
                (input("", "error_url", "Help URL", "", &details.error_url))
                (input("", "email", "Email", "", &details.email))
                (input("", "max_lifetime", "Longest lifetime", "Such as 2 hours. Empty leaves the site's limit.", &lifetime))
                (input("textarea", "callback_origins", "OAuth 1.0a callback origins", "One to a line. Empty allows any https callback.", &settings.callback_origins.join("\n")))
                (check("refuse_sha1", "Refuse RSA-SHA1 signatures", settings.refuse_sha1))
                (check("proxy_limited", "Give it only limited proxies", settings.proxy_limited))
            }
            div {
                (input("textarea", "redirect_uris", "OAuth 2 redirect URIs", "One to a line, matched exactly. Empty turns OAuth 2 off.", &settings.redirect_uris.join("\n")))
                (input("", "renewal_days", "Days of renewal", "0 allows no renewal.", &settings.renewal_days.to_string()))
                (check("ssh", "Allow SSH certificates", ssh.enabled))
                (input("", "ssh_source_address", "SSH source addresses", "Such as 192.0.2.0/24. Empty allows any.", &ssh.source_address))
                (input("", "ssh_force_command", "SSH forced command", "Empty allows any command.", &ssh.force_command))
                (check("ssh_permit_pty", "Allow an SSH terminal", ssh.permit_pty))
                (check("ssh_permit_forwarding", "Allow SSH forwarding", ssh.permit_forwarding))
            }
        }
        button.primary type="submit" { "Save settings" }
    }
}

pub fn read(consumer_key: String, form: &Fields) -> Result<EditGatewayRequest, Fault> {
    let text = |name| Some(form.get(name).to_owned());
    let urls =
        |name| Some(Urls { urls: form.get(name).split_whitespace().map(str::to_owned).collect() });
    let flag = |name| Some(form.has(name));
    let days = Some(form.get("renewal_days").trim())
        .filter(|days| !days.is_empty())
        .map_or(Ok(0), str::parse);
    Ok(EditGatewayRequest {
        consumer_key,
        name: text("name"),
        home_url: text("home_url"),
        error_url: text("error_url"),
        email: text("email"),
        max_lifetime_seconds: Some(parse_duration("max_lifetime", form.get("max_lifetime"))?),
        callback_origins: urls("callback_origins"),
        refuse_sha1: flag("refuse_sha1"),
        proxy_limited: flag("proxy_limited"),
        redirect_uris: urls("redirect_uris"),
        renewal_days: Some(
            days.map_err(|_| Fault::invalid("renewal_days", "Enter a whole number of days."))?,
        ),
        ssh: flag("ssh"),
        ssh_source_address: text("ssh_source_address"),
        ssh_force_command: text("ssh_force_command"),
        ssh_permit_pty: flag("ssh_permit_pty"),
        ssh_permit_forwarding: flag("ssh_permit_forwarding"),
    })
}
