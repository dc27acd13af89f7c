//! The form for a gateway's details and settings.

use gatepass_model::gateway::{GatewayProfile, Input, SETTINGS, Setting, SettingsEdit};
use gatepass_pages::{
    Fields,
    widgets::{Field, hidden, select},
};
use gatepass_proto::{Fault, registry::EditGatewayRequest};
use maud::{Markup, Render, html};

pub fn fields(gateway: &GatewayProfile, typed: &Fields, fault: Option<&Fault>) -> Markup {
    let again = typed.get("action") == "edit";
    let input = |kind, name, label, hint: &str, stored: &str| {
        let value = if again { typed.get(name) } else { stored };
        Field { kind, name, label, hint, value, fault, ..Field::default() }.render()
    };
    let detail = |name, label, stored: Option<&String>| {
        input("", name, label, "", stored.map_or("", String::as_str))
    };
    let setting = |setting: &Setting| {
        let (name, stored) = (setting.field(), setting.text(&gateway.settings));
        match setting.input {
            Input::Flag => html! {
                label.check { input type="checkbox" name=(name) checked[if again { typed.has(name) } else { stored == "true" }]; (setting.label) }
            },
            Input::Choice(words) => select(
                name,
                setting.label,
                setting.hint,
                words,
                if again { typed.get(name) } else { &stored },
            ),
            Input::List(_) | Input::Folders => input(
                "textarea",
                name,
                setting.label,
                &format!("One to a line. {}", setting.hint),
                &stored,
            ),
            Input::Duration | Input::Line(_) => {
                input("", name, setting.label, setting.hint, &stored)
            }
        }
    };
    let (details, (left, right)) = (&gateway.details, SETTINGS.split_at(8));
    html! {
        (hidden("action", "edit"))
        .columns {
            div {
                (detail("name", "Name", Some(&details.name)))
                (detail("home_url", "Home URL", details.home_url.as_ref()))
                (detail("error_url", "Help URL", details.error_url.as_ref()))
                (detail("email", "Email", details.email.as_ref()))
                @for each in left { (setting(each)) }
            }
            div { @for each in right { (setting(each)) } }
        }
        button.primary type="submit" { "Save settings" }
    }
}

/// For staff who may not change them.
pub fn values(gateway: &GatewayProfile) -> Markup {
    html! { dl { @for setting in SETTINGS {
        dt { (setting.label) }
        dd { @for line in setting.text(&gateway.settings).lines() { div { (gatepass_pages::widgets::name(line)) } } }
    } } }
}

pub fn read(consumer_key: String, form: &Fields) -> Result<EditGatewayRequest, Fault> {
    let mut edit = SettingsEdit::default();
    for setting in SETTINGS {
        let typed = form.get(setting.field());
        match setting.input {
            // A browser sends nothing for a box that is not ticked.
            Input::Flag => edit.set(setting, &(!typed.is_empty()).to_string())?,
            Input::List(_) => edit.set(setting, &typed.replace(char::is_whitespace, "\n"))?,
            Input::Choice(_) if typed.is_empty() => {}
            Input::Choice(_) | Input::Duration | Input::Line(_) | Input::Folders => {
                edit.set(setting, typed)?;
            }
        }
    }
    let [name, home_url, error_url, email] =
        ["name", "home_url", "error_url", "email"].map(|name| Some(form.get(name).to_owned()));
    Ok(EditGatewayRequest {
        name,
        home_url,
        error_url,
        email,
        ..EditGatewayRequest::new(consumer_key, edit)
    })
}
