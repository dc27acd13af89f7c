//! A gateway's details and settings as people type them.

use std::collections::BTreeMap;

use super::{GatewayDetails, GatewayProfile, GatewaySettings, Input, SETTINGS, Setting};
use crate::Invalid;

/// Text for some fields, by their names in forms. A list has one item to a line.
pub type Typed = BTreeMap<String, String>;

/// The fields that are not settings, with their labels.
pub const DETAILS: [(&str, &str); 4] =
    [("name", "Name"), ("home_url", "Home URL"), ("error_url", "Help URL"), ("email", "Email")];

pub fn label_of(field: &str) -> &str {
    let detail = DETAILS.iter().find(|(name, _)| *name == field).map(|(_, label)| *label);
    detail.or_else(|| Setting::of_field(field).ok().map(Setting::title)).unwrap_or(field)
}

impl GatewayDetails {
    /// Every field, with these settings.
    pub fn typed_with(&self, settings: &GatewaySettings) -> Typed {
        let values = [
            Some(&self.name),
            self.home_url.as_ref(),
            self.error_url.as_ref(),
            self.email.as_ref(),
        ];
        let details = DETAILS
            .iter()
            .zip(values)
            .map(|((name, _), value)| (*name, value.cloned().unwrap_or_default()));
        let settings = SETTINGS.iter().map(|setting| (setting.field(), setting.text(settings)));
        details.chain(settings).map(|(name, text)| (name.to_owned(), text)).collect()
    }
}

impl GatewayProfile {
    pub fn typed(&self) -> Typed {
        self.details.typed_with(&self.settings)
    }

    /// Every field, as it would be with the request approved.
    pub fn typed_as_requested(&self) -> Typed {
        self.typed().into_iter().chain(self.request.clone()).collect()
    }
}

impl GatewaySettings {
    /// The label and the value of each setting that is not at its default.
    pub fn in_words(&self) -> Vec<(&'static str, String)> {
        let none = Self::default();
        let set = SETTINGS.iter().filter(|setting| setting.text(self) != setting.text(&none));
        set.map(|it| (it.title(), Setting::words_for(it.field(), &it.text(self)))).collect()
    }
}

impl Setting {
    pub fn of_field(field: &str) -> Result<&'static Self, Invalid> {
        let found = SETTINGS.iter().find(|setting| setting.field() == field);
        found.ok_or_else(|| Invalid::new("typed", "A gateway has no such field."))
    }

    /// Its label, without the warning that some have.
    pub fn title(&self) -> &'static str {
        self.label
            .split(['.', ','])
            .next()
            .filter(|_| self.input == Input::Flag)
            .unwrap_or(self.label)
    }

    /// A field's text, for a sentence.
    pub fn words_for(field: &str, text: &str) -> String {
        match (Self::of_field(field).map(|setting| setting.input), text) {
            (Ok(Input::Flag), "true") => "yes".to_owned(),
            (Ok(Input::Flag), _) => "no".to_owned(),
            (_, "") => "none".to_owned(),
            _ => text.replace('\n', ", "),
        }
    }
}
