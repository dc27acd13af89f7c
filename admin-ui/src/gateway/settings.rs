//! The form for a gateway's details and settings.
//!
//! It sends only what was changed in it. So when it is shown again over a colleague's change, saving it
//! cannot undo that.

use gatepass_model::gateway::{DETAILS, SETTINGS, Typed};
use gatepass_pages::{
    Fields,
    settings::{self, Targets},
    widgets::{Field, hidden},
};
use gatepass_proto::Fault;
use gatepass_secrets::token;
use maud::{Markup, html};

/// The hidden field with a digest of each stored value that the form was made from.
pub const AS_SHOWN: &str = "as_shown";

/// `typed` is this form as it was sent, if it is being shown again.
pub fn fields(
    stored: &Typed,
    typed: &Fields,
    targets: Option<&Targets>,
    fault: Option<&Fault>,
) -> Markup {
    let is_again = typed.has(AS_SHOWN) || typed.get("action") == "edit";
    let changes = if is_again { changes(typed) } else { Typed::new() };
    let value = |field: &str| changes.get(field).or(stored.get(field)).map_or("", String::as_str);
    let digests: Vec<_> = stored.iter().map(|(field, text)| digest(field, text)).collect();
    let (left, right) = SETTINGS.split_at(8);
    html! {
        (hidden(AS_SHOWN, &digests.join(".")))
        .columns {
            div {
                @for (name, label) in DETAILS { (Field { name, label, value: value(name), fault, ..Field::default() }) }
                @for each in left { (settings::field(each, value(each.field()), targets, fault)) }
            }
            div { @for each in right { (settings::field(each, value(each.field()), targets, fault)) } }
        }
    }
}

pub fn changes(form: &Fields) -> Typed {
    let details = DETAILS.iter().map(|(field, _)| (*field, form.get(field).to_owned()));
    let settings = SETTINGS.iter().filter_map(|it| Some((it.field(), settings::read(it, form)?)));
    let changed = details
        .chain(settings)
        .filter(|(field, text)| !form.get(AS_SHOWN).contains(&digest(field, text)));
    changed.map(|(field, text)| (field.to_owned(), text)).collect()
}

/// A browser changes line breaks, and sends ticked boxes in the page's order.
fn digest(field: &str, text: &str) -> String {
    let mut lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    if ["clusters", "resources"].contains(&field) {
        lines.sort_unstable();
    }
    token::derive(field, &[lines.join("\n").as_bytes()])[..16].to_owned()
}
