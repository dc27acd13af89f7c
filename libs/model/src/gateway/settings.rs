//! What staff set for one gateway.
//!
//! [`SETTINGS`] drives the command's flags, the forms, gRPC, edits and their history. The registry
//! stores [`GatewaySettings`] as JSON, so a field's serialized name must never change.

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Change, TermSettings, checks};
use crate::{Invalid, Lifetime, confinement::Access, labels::labelled_enum, project::Pattern};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct GatewaySettings {
    pub terms: TermSettings,
    /// For OAuth 1.0a. With none, any https callback is allowed.
    pub callback_origins: Vec<String>,
    pub refuse_sha1: bool,
    /// With none, the gateway cannot use OAuth 2.
    pub redirect_uris: Vec<String>,
    pub pkce: Pkce,
    pub token_by_get: bool,
    /// The projects whose accounts it may ask to act as.
    pub run_as: Vec<Pattern>,
}

labelled_enum! {
    #[derive(Default)]
    pub enum Pkce as "pkce" {
        /// An OpenID Connect nonce may take its place.
        #[default]
        Required = "required",
        /// `state` alone will do too.
        Optional = "optional",
    }
}

/// Makes a [`Setting`] from the path of its field, the check that reads text into that field, and the
/// test of whether a change to it only takes access away.
macro_rules! setting {
    ($name:literal, $flag:literal, $($field:ident).+, $input:expr, $check:expr, $narrows:ident, $label:literal, $hint:literal) => {
        Setting {
            name: $name,
            flag: $flag,
            label: $label,
            hint: $hint,
            input: $input,
            narrows: |change| change.$narrows(),
            value: |settings| &settings.$($field).+,
            parse: |settings, field, text| {
                settings.$($field).+ = $check(field, text)?;
                Ok(())
            },
        }
    };
}

#[rustfmt::skip]
pub const SETTINGS: &[Setting] = &[
    setting!("max_lifetime_seconds", "max-lifetime", terms.max_lifetime, Input::Duration, checks::lifetime, shortens_lifetime,
        "Longest lifetime", "Such as 2 hours. Empty or 0 leaves the site's limit."),
    setting!("callback_origins", "callback-origin", callback_origins, Input::List("URL"), checks::callback_origins, allows_fewer_than_any,
        "OAuth 1.0a callback origins", "Empty allows any https callback."),
    setting!("refuse_sha1", "refuse-sha1", refuse_sha1, Input::Flag, checks::flag, turns_on,
        "Refuse RSA-SHA1 signatures", ""),
    setting!("proxy_limited", "proxy-limited", terms.proxy_limited, Input::Flag, checks::flag, turns_on,
        "Give it only limited proxies", ""),
    setting!("redirect_uris", "redirect-uri", redirect_uris, Input::List("URL"), checks::redirect_uris, is_subset,
        "OAuth 2 redirect URIs", "They are matched exactly. Empty turns OAuth 2 off."),
    setting!("pkce", "pkce", pkce, Input::Choice(Pkce::LABELS), |_, text: &str| text.parse(), tightens_pkce,
        "PKCE", "If it is optional, state alone will do. A nonce always can take its place."),
    setting!("token_by_get", "token-by-get", token_by_get, Input::Flag, checks::flag, turns_off,
        "Allow token requests by GET, with its secret in the URL", ""),
    setting!("renewal_days", "renewal-days", terms.renewal_days, Input::Line("N"), checks::renewal_days, shortens_renewal,
        "Days of renewal", "0 allows no renewal."),
    setting!("ssh", "ssh", terms.ssh.enabled, Input::Flag, checks::flag, turns_off,
        "Allow SSH certificates for the default cluster", ""),
    setting!("clusters", "cluster", terms.clusters, Input::List("ID"), checks::ids, is_subset,
        "Clusters", "It may get SSH certificates for each."),
    setting!("slurm", "slurm", terms.slurm, Input::Flag, checks::flag, turns_off,
        "Allow Slurm tokens for its clusters. They run any job, whatever the SSH settings say", ""),
    setting!("resources", "resource", terms.resources, Input::List("ID"), checks::ids, is_subset,
        "Storage and APIs", "It may get tokens for each. One that logs in as the user does so whatever the SSH settings say."),
    setting!("run_as", "run-as", run_as, Input::List("NAME"), checks::ids, is_subset,
        "Projects", "It may ask their members to let it act as the shared account. A name can have one *, as in proj-*."),
    setting!("ssh_source_address", "ssh-source-address", terms.ssh.limits.source_address, Input::Line("NETWORKS"), checks::source_address, sets_a_first_limit,
        "SSH source addresses", "Such as 192.0.2.0/24,192.0.2.9. Empty allows any."),
    setting!("ssh_force_command", "ssh-force-command", terms.ssh.limits.force_command, Input::Line("COMMAND"), checks::force_command, sets_a_first_limit,
        "SSH forced command", "Empty allows any command."),
    setting!("ssh_permit_pty", "ssh-permit-pty", terms.ssh.limits.permit_pty, Input::Flag, checks::flag, turns_off,
        "Allow an SSH terminal", ""),
    setting!("ssh_permit_forwarding", "ssh-permit-forwarding", terms.ssh.limits.permit_forwarding, Input::Flag, checks::flag, turns_off,
        "Allow SSH forwarding", ""),
    setting!("ssh_permit_port_forwarding", "ssh-permit-port-forwarding", terms.ssh.limits.permit_port_forwarding, Input::Flag, checks::flag, turns_off,
        "Allow SSH forwarding of ports, without an agent or X11", ""),
    setting!("access", "access", terms.ssh.limits.confinement.access, Input::Choice(Access::LABELS), |_, text: &str| text.parse(), lowers_access,
        "Access", "files gives only its folders, and jobs adds Slurm. Both need gatepass-node. full is the whole account."),
    setting!("folders", "folder", terms.ssh.limits.confinement.folders, Input::Folders, checks::folders, is_subset,
        "Folders", "Such as ~/gateways/flood or /scratch/{user}/flood. They limit nothing with full access."),
    setting!("read_folders", "read-folder", terms.ssh.limits.confinement.read_folders, Input::Folders, checks::folders, is_subset,
        "Folders that it can only read", "They are written in the same way."),
    setting!("accounts", "account", terms.ssh.limits.confinement.accounts, Input::List("NAME"), checks::accounts, allows_fewer_than_any,
        "Slurm accounts", "The first is the default. Empty allows any of the user's."),
    setting!("network", "network", terms.ssh.limits.confinement.network, Input::Flag, checks::flag, turns_off,
        "Let confined commands use the network", ""),
];

pub struct Setting {
    /// In `--json`, in an edit's mask and in the history.
    pub name: &'static str,
    /// Of `gatepass gateway set`.
    pub flag: &'static str,
    pub label: &'static str,
    pub hint: &'static str,
    pub input: Input,
    pub(super) narrows: fn(&Change<'_>) -> bool,
    value: fn(&GatewaySettings) -> &dyn Show,
    parse: fn(&mut GatewaySettings, &str, &str) -> Result<(), Invalid>,
}

/// How people enter a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    /// `true` or `false`.
    Flag,
    Duration,
    /// With the word that stands for it in the command's help.
    Line(&'static str),
    /// One to a line, with the word for one of them.
    List(&'static str),
    /// One to a line, and each may have spaces.
    Folders,
    Choice(&'static [&'static str]),
}

impl Setting {
    pub fn named(name: &str) -> Result<&'static Self, Invalid> {
        let found = SETTINGS.iter().find(|setting| setting.name == name);
        found.ok_or_else(|| Invalid::new("update_mask", "The mask names an unknown setting."))
    }

    /// Its name in forms and errors, where a length of time may be in any unit.
    pub fn field(&self) -> &'static str {
        self.name.trim_end_matches("_seconds")
    }

    pub fn is_list(&self) -> bool {
        matches!(self.input, Input::List(_) | Input::Folders)
    }

    /// Its value as people would type it.
    pub fn text(&self, settings: &GatewaySettings) -> String {
        (self.value)(settings).text()
    }

    pub fn json(&self, settings: &GatewaySettings) -> Value {
        (self.value)(settings).json()
    }
}

/// New values for some of a gateway's settings.
#[derive(Default)]
pub struct SettingsEdit {
    pub values: GatewaySettings,
    /// The settings to take from `values`.
    pub mask: Vec<&'static Setting>,
}

impl SettingsEdit {
    pub fn set(&mut self, setting: &'static Setting, text: &str) -> Result<(), Invalid> {
        self.mask.push(setting);
        (setting.parse)(&mut self.values, setting.field(), text)
    }

    /// Checks each value again, since an edit may come from any gRPC client.
    pub fn applied_to(&self, settings: &GatewaySettings) -> Result<GatewaySettings, Invalid> {
        let mut edited = settings.clone();
        for setting in &self.mask {
            (setting.parse)(&mut edited, setting.field(), &setting.text(&self.values))?;
        }
        edited.terms.settle_default(
            &settings.terms,
            self.mask.iter().any(|setting| setting.name == "ssh"),
        )?;
        Ok(edited)
    }
}

trait Show {
    fn text(&self) -> String;
    fn json(&self) -> Value;
}

macro_rules! show {
    ($($type:ty: |$value:ident| $text:expr, $json:expr;)+) => {$(
        impl Show for $type {
            fn text(&self) -> String {
                let $value = self;
                $text
            }

            fn json(&self) -> Value {
                let $value = self;
                $json.into()
            }
        }
    )+};
}

// The JSON is for scripts, which have always had 0 or empty text for none.
show! {
    bool: |flag| flag.to_string(), *flag;
    u32: |number| number.to_string(), *number;
    Pkce: |pkce| pkce.to_string(), pkce.label();
    Access: |access| access.to_string(), access.label();
    Option<String>: |line| line.iter().cloned().collect(), line.text();
    Option<Lifetime>: |limit| limit.iter().map(Lifetime::to_string).collect(), limit.map_or(0, Lifetime::seconds);
}

impl<T: Deref<Target = str>> Show for Vec<T> {
    fn text(&self) -> String {
        self.iter().map(|item| &**item).collect::<Vec<_>>().join("\n")
    }

    fn json(&self) -> Value {
        self.iter().map(|item| &**item).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scope;

    const STORED: &str = r#"{
        "terms": {
            "max_lifetime": 90061, "proxy_limited": true, "renewal_days": 7,
            "clusters": ["alpine", "birch"], "slurm": true, "resources": ["data"],
            "ssh": {
                "enabled": true, "source_address": "192.0.2.0/24", "force_command": "ls -l",
                "permit_pty": true, "permit_forwarding": true, "permit_port_forwarding": true,
                "confinement": {
                    "access": "jobs", "folders": ["~/a b"], "read_folders": ["/data"],
                    "accounts": ["chem"], "network": true
                }
            }
        },
        "callback_origins": ["https://a.example", "https://b.example"], "refuse_sha1": true,
        "redirect_uris": ["http://127.0.0.1/back"], "pkce": "optional", "token_by_get": true,
        "run_as": ["tide", "proj-*"]
    }"#;

    #[test]
    fn every_stored_setting_reads_back_from_its_text() {
        let values: GatewaySettings = serde_json::from_str(STORED).unwrap();
        let none = GatewaySettings::default();
        assert!(SETTINGS.iter().all(|setting| setting.json(&values) != setting.json(&none)));
        let edit = SettingsEdit { values: values.clone(), mask: SETTINGS.iter().collect() };
        assert_eq!(edit.applied_to(&none), Ok(values));
    }

    #[test]
    fn a_gateway_has_only_its_own_clusters_and_slurm_only_if_staff_say_so() {
        let offered = Scope::from_names("ssh ssh:a slurm:a ssh:b slurm:b");
        let mut settings = GatewaySettings::default();
        for (name, text, allowed) in [
            ("clusters", " A,\n", "ssh:a"),
            ("slurm", "true", "ssh:a slurm:a"),
            ("ssh", "true", "ssh:a slurm:a ssh"),
            ("clusters", "", "ssh"),
            ("clusters", "b default", "ssh:b slurm:b ssh"),
            ("ssh", "false", "ssh:b slurm:b"),
            ("clusters", "default", "ssh"),
            ("clusters", "", ""),
        ] {
            let mut edit = SettingsEdit::default();
            edit.set(Setting::named(name).unwrap(), text).unwrap();
            settings = edit.applied_to(&settings).unwrap();
            assert_eq!(
                crate::Terms::from(&settings.terms).allowed_of(&offered).to_string(),
                allowed,
                "{name} {text}"
            );
        }
        let mut edit = SettingsEdit::default();
        edit.set(Setting::named("clusters").unwrap(), "default").unwrap();
        edit.set(Setting::named("ssh").unwrap(), "false").unwrap();
        assert_eq!(edit.applied_to(&settings).unwrap_err().field, "clusters");
    }

    #[test]
    fn an_edit_changes_only_what_it_names_and_is_checked() {
        let mut stored: GatewaySettings = serde_json::from_str(STORED).unwrap();
        let mut edit = SettingsEdit::default();
        edit.set(Setting::named("renewal_days").unwrap(), " 366").unwrap();
        let edited = edit.applied_to(&stored).unwrap();
        stored.terms.renewal_days = 366;
        assert_eq!(edited, stored);
        edit.values.terms.renewal_days = 367;
        assert_eq!(edit.applied_to(&stored).unwrap_err().field, "renewal_days");
    }
}
