//! Which changes to a gateway's settings can only take access away, and so need no review.

use super::{GatewaySettings, Setting};
use crate::confinement::{Access, Confinement};

/// A change to one setting. Its row of `SETTINGS` names one of these tests.
pub(super) struct Change<'a> {
    old: &'a GatewaySettings,
    new: &'a GatewaySettings,
    /// The setting's own text.
    before: String,
    after: String,
}

impl Setting {
    pub fn narrows(&self, old: &GatewaySettings, new: &GatewaySettings) -> bool {
        // With full access these limited nothing, so any value of theirs is narrower.
        let confines = ["folders", "read_folders", "accounts", "network"].contains(&self.name)
            && !confinement(old).is_confined()
            && confinement(new).is_confined();
        confines
            || (self.narrows)(&Change { old, new, before: self.text(old), after: self.text(new) })
    }
}

impl Change<'_> {
    pub fn is_subset(&self) -> bool {
        self.after.lines().all(|item| self.before.lines().any(|each| each == item))
    }

    /// For a list that allows any while it is empty.
    pub fn allows_fewer_than_any(&self) -> bool {
        self.before.is_empty() || self.is_subset() && !self.after.is_empty()
    }

    pub fn sets_a_first_limit(&self) -> bool {
        self.before.is_empty()
    }

    pub fn turns_on(&self) -> bool {
        self.after == "true"
    }

    pub fn turns_off(&self) -> bool {
        self.after == "false"
    }

    pub fn tightens_pkce(&self) -> bool {
        self.new.pkce <= self.old.pkce
    }

    pub fn lowers_access(&self) -> bool {
        let [old, new]: [Access; 2] = [self.old, self.new].map(|it| confinement(it).access);
        new <= old
    }

    pub fn shortens_renewal(&self) -> bool {
        self.new.terms.renewal_days <= self.old.terms.renewal_days
    }

    pub fn shortens_lifetime(&self) -> bool {
        self.new.terms.max_lifetime.is_some_and(|it| it == it.within(self.old.terms.max_lifetime))
    }
}

fn confinement(settings: &GatewaySettings) -> &Confinement {
    &settings.terms.ssh.limits.confinement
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
