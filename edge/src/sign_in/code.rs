//! The parts of the page that ask for a second factor.

use gatepass_model::text;
use gatepass_pages::widgets::{Field, hidden, name};
use gatepass_proto::{Fault, issuer::Challenge};
use maud::{Markup, Render, html};

const FIELD: Field<'static> = Field {
    name: "code",
    label: "Code",
    value: "",
    hint: "",
    kind: "",
    autocomplete: Some("one-time-code"),
    required: false,
    autofocus: false,
    fault: None,
};

pub fn field(may_push: bool, fault: Option<&Fault>) -> Markup {
    let hint = if may_push {
        "From your app or token. If you get a push on your phone instead, leave this empty."
    } else {
        "From your app or token."
    };
    Field { hint, required: !may_push, fault, ..FIELD }.render()
}

pub fn challenge(Challenge { message, sealed, needs_password }: &Challenge) -> Markup {
    let lines = message
        .lines()
        .map(|line| text::printable(line.trim_end_matches('\0')))
        .filter(|line| !line.trim().is_empty());
    html! {
        (hidden("challenge", sealed))
        p.notice.warn #challenge role="status" {
            @if message.trim().is_empty() { "Your second factor needs one more answer." }
            @for (index, line) in lines.enumerate() { @if index > 0 { br; } (name(&line)) }
        }
        (Field { autofocus: true, ..FIELD })
        @if *needs_password {
            (Field { name: "password", label: "Password", kind: "password", autocomplete: Some("current-password"), required: true,
                hint: "The certificate authority needs it again, since it was not kept.", ..Field::default() })
        }
    }
}
