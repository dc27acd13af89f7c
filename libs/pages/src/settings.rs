//! A gateway's settings in a form, for staff and for its operator alike.

use std::collections::BTreeMap;

use gatepass_model::gateway::{Input, Setting, Typed, label_of};
use gatepass_proto::Fault;
use maud::{Markup, Render, html};

use crate::{
    Fields,
    widgets::{Field, mistake_in, name, select},
};

/// The site's clusters and resources, each with names by id.
pub struct Targets {
    pub clusters: BTreeMap<String, String>,
    pub resources: BTreeMap<String, String>,
}

/// Without `targets`, their ids are typed.
pub fn field(
    setting: &Setting,
    value: &str,
    targets: Option<&Targets>,
    fault: Option<&Fault>,
) -> Markup {
    let (name, label) = (setting.field(), setting.label);
    let text = |kind, hint: &str| {
        Field { name, label, value, hint, kind, fault, ..Field::default() }.render()
    };
    match (setting.input, name, targets) {
        (_, "clusters", Some(targets)) => boxes(setting, value, &targets.clusters, fault),
        (_, "resources", Some(targets)) => boxes(setting, value, &targets.resources, fault),
        (Input::Flag, ..) => html! {
            label.check { input type="checkbox" name=(name) checked[value == "true"]; (label) }
        },
        (Input::Choice(words), ..) => select(name, label, setting.hint, words, value),
        (Input::List(_) | Input::Folders, ..) => {
            text("textarea", &format!("One to a line. {}", setting.hint))
        }
        (Input::Duration | Input::Line(_), ..) => text("", setting.hint),
    }
}

/// Returns `None` for a choice that the form does not have.
pub fn read(setting: &Setting, form: &Fields) -> Option<String> {
    let typed = form.get(setting.field());
    match setting.input {
        // A browser sends nothing for a box that is not ticked.
        Input::Flag => Some((!typed.is_empty()).to_string()),
        Input::List(_) => Some(
            form.all(setting.field()).join(" ").split_whitespace().collect::<Vec<_>>().join("\n"),
        ),
        Input::Choice(_) if typed.is_empty() => None,
        Input::Choice(_) | Input::Duration | Input::Line(_) | Input::Folders => {
            Some(typed.to_owned())
        }
    }
}

/// What these fields say, with their labels.
pub fn list(typed: &Typed) -> Markup {
    html! { dl.stacked { @for (field, text) in typed { dt { (label_of(field)) } dd { (value(field, text)) } } } }
}

/// A list has one item to a line, so that no item can pass for two.
pub fn value(field: &str, text: &str) -> Markup {
    html! { @for line in text.split('\n') { div { (name(&Setting::words_for(field, line))) } } }
}

fn boxes(
    setting: &Setting,
    value: &str,
    offered: &BTreeMap<String, String>,
    fault: Option<&Fault>,
) -> Markup {
    let chosen: Vec<_> = value.split_whitespace().collect();
    // The default cluster has a box of its own.
    let is_listed = |id: &&String| {
        setting.name != "clusters" || *id != "default" || chosen.contains(&"default")
    };
    let ids: Vec<_> = offered.keys().filter(is_listed).map(String::as_str).collect();
    let unknown = chosen.iter().copied().filter(|id| !offered.contains_key(*id));
    let ids: Vec<_> = ids.into_iter().chain(unknown).collect();
    html! { @if !ids.is_empty() { fieldset id=(setting.field()) {
        legend { (setting.label) }
        p.quiet { (setting.hint) }
        @for id in ids {
            label.check {
                input type="checkbox" name=(setting.field()) value=(id) checked[chosen.contains(&id)];
                span { @if let Some(words) = offered.get(id) { (name(words)) " (" (id) ")" } @else { (id) " (this site has none of that id)" } }
            }
        }
        @if let Some(error) = mistake_in(setting.field(), fault) { p.error role="alert" { (error) } }
    } } }
}
