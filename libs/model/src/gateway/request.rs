//! A gateway's details and settings as people type them, and which changes need no review.

use std::collections::BTreeMap;

use super::{GatewayDetails, GatewayProfile, GatewaySettings, Input, SETTINGS, Setting};
use crate::{Invalid, SshTerms};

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

    /// Whether this setting's change can only take access away. A new setting waits for staff.
    pub fn narrows(&self, old: &GatewaySettings, new: &GatewaySettings) -> bool {
        let (before, after) = (self.text(old), self.text(new));
        let is_subset = after.lines().all(|item| before.lines().any(|each| each == item));
        let [old_ssh, new_ssh]: [&SshTerms; 2] = [old, new].map(|it| &it.terms.ssh.limits);
        let becomes_confined =
            !old_ssh.confinement.is_confined() && new_ssh.confinement.is_confined();
        match self.name {
            "folders" | "read_folders" | "accounts" | "network" if becomes_confined => true,
            "redirect_uris" | "clusters" | "resources" | "folders" | "read_folders" => is_subset,
            // Empty allows any.
            "accounts" | "callback_origins" => before.is_empty() || is_subset && !after.is_empty(),
            "ssh_source_address" | "ssh_force_command" => before.is_empty(),
            "refuse_sha1" | "proxy_limited" => after == "true",
            "ssh"
            | "slurm"
            | "network"
            | "token_by_get"
            | "ssh_permit_pty"
            | "ssh_permit_forwarding"
            | "ssh_permit_port_forwarding" => after == "false",
            "pkce" => new.pkce <= old.pkce,
            "access" => new_ssh.confinement.access <= old_ssh.confinement.access,
            "renewal_days" => new.terms.renewal_days <= old.terms.renewal_days,
            "max_lifetime_seconds" => {
                new.terms.max_lifetime.is_some_and(|it| it == it.within(old.terms.max_lifetime))
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::SettingsEdit;

    #[test]
    fn a_change_narrows_one_way_and_waits_for_staff_the_other() {
        for (field, loose, tight) in [
            ("clusters", "a b", "b"),
            ("redirect_uris", "https://a.example\nhttps://b.example", "https://a.example"),
            ("accounts", "", "chem"),
            ("accounts", "chem bio", "bio"),
            ("ssh_force_command", "", "ls"),
            ("slurm", "true", "false"),
            ("proxy_limited", "false", "true"),
            ("pkce", "optional", "required"),
            ("access", "full", "jobs"),
            ("renewal_days", "7", "1"),
            ("max_lifetime", "", "1h"),
        ] {
            let setting = Setting::of_field(field).unwrap();
            let [loose, tight] = [loose, tight].map(|text| {
                let mut edit = SettingsEdit::default();
                edit.set(setting, text).map(|()| edit.values).unwrap()
            });
            assert!(setting.narrows(&loose, &tight) && !setting.narrows(&tight, &loose), "{field}");
        }
    }
}
