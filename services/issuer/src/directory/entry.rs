//! Who a user's entry is: its names, its ids and its profile.

use std::{collections::HashSet, sync::Arc};

use gatepass_model::{
    Username,
    directory::{DirectoryUser, MAX_NAMES},
    sign_in::Profile,
    text,
};

use super::{
    Config,
    attributes::Attributes,
    config::{NameCase, Subject},
    dn::Dn,
    product::About,
    time::generalized_time,
};

/// Operational attributes come only if they are asked for by name.
#[rustfmt::skip]
pub(super) const ATTRIBUTES: &[&str] = &[
    "uid", "sAMAccountName", "userPrincipalName", "displayName", "cn", "mail", "objectClass",
    "objectGUID", "nsUniqueId", "entryUUID", "ipaUniqueID", "createTimestamp", "whenCreated",
    "uidNumber", "gidNumber", "memberOf", "objectSid", "primaryGroupID", "loginShell",
    "pwdAccountLockedTime", "pwdStartTime", "pwdEndTime", "pwdChangedTime",
    "shadowExpire", "shadowLastChange", "shadowMax", "shadowInactive",
    "nsAccountLock", "pwdUpdateTime",
    "krbPrincipalExpiration", "krbPasswordExpiration", "krbLastPwdChange",
    "userAccountControl", "accountExpires", "pwdLastSet",
];

/// The ids that are text. A new grant is tied to `objectGUID`, or else to the first of these.
pub(super) const TEXT_IDS: [&str; 3] = ["nsUniqueId", "entryUUID", "ipaUniqueID"];

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(super) attributes: Attributes,
    pub(super) server: Arc<About>,
    pub(super) config: Arc<Config>,
}

impl Entry {
    pub fn dn(&self) -> &str {
        &self.attributes.dn
    }

    /// The name of the account on the cluster, which is the user's name everywhere in Gatepass.
    pub fn account(&self) -> Option<Username> {
        account_for(&self.name()?, &self.server, &self.config)
    }

    /// The directory's own spelling. Of several names, `sssd` takes the one in the DN, or else the
    /// first that the server gives.
    pub fn name(&self) -> Option<Username> {
        let (dn, attribute) = (Dn::parse(self.dn()), self.name_attribute());
        let in_dn = self.names().find(|name| dn.begins_with(attribute, name));
        exactly(in_dn.or_else(|| self.names().next())?)
    }

    /// A server's own matching is far looser, and takes a full-width letter for a plain one.
    pub fn is_called(&self, name: &str) -> bool {
        self.folded_names().contains(&name.to_ascii_lowercase())
    }

    /// Each name for which [`Self::is_called`] holds, once and in lower case.
    pub(super) fn folded_names(&self) -> HashSet<String> {
        self.names().chain(self.account().as_deref()).map(str::to_ascii_lowercase).collect()
    }

    /// Whether this is the account's name. Another of its names may be somebody else's account.
    pub fn goes_by(&self, name: &str) -> bool {
        [self.name(), self.account()].iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
    }

    /// Each stays the same for as long as the entry exists, and is never used again.
    pub(super) fn ids(&self) -> impl Iterator<Item = String> {
        let guid = self.attributes.bytes("objectGUID").next().map(hex::encode);
        guid.into_iter().chain(TEXT_IDS.into_iter().filter_map(|name| self.text_id(name)))
    }

    pub fn id(&self) -> Option<String> {
        self.ids().next()
    }

    pub(super) fn has_id(&self, id: &str) -> bool {
        self.ids().any(|own| own == id)
    }

    /// What gateways know the user by. `name_case` and `name_suffix` do not change it.
    pub fn subject(&self) -> Option<String> {
        match self.config.subject {
            Subject::Name => self.name().map(Into::into),
            // FreeIPA always shows this one, and the others only while an access rule allows it.
            Subject::Id => self.text_id("ipaUniqueID").or_else(|| self.id()),
        }
    }

    /// What the transactions service keeps, so that grants, history and suspensions follow the entry.
    pub fn user(&self) -> Option<DirectoryUser> {
        let account = self.account()?;
        let mut other_names = Vec::new();
        for name in self.spellings().filter_map(|name| exactly(&name)) {
            if name != account && !other_names.contains(&name) && other_names.len() < MAX_NAMES {
                other_names.push(name);
            }
        }
        let created = ["createTimestamp", "whenCreated"].map(|name| self.attributes.first(name));
        Some(DirectoryUser {
            account,
            other_names,
            id: self.id()?,
            other_ids: self.ids().skip(1).collect(),
            created_at: created.into_iter().flatten().find_map(generalized_time),
            password_changed: self.change_that_ends_grants(),
        })
    }

    pub fn profile(&self) -> Profile {
        let line = |name| {
            self.attributes
                .first(name)
                .and_then(|value| text::line(name, name, value, 255).ok())
                .and_then(text::non_empty)
        };
        Profile { name: line("displayName").or_else(|| line("cn")), email: line("mail") }
    }

    /// Active Directory also takes a user's own spellings as `bind_dn`.
    pub(super) fn is_service_account(&self) -> bool {
        self.config.bind_dn.as_ref().is_some_and(|bind_dn| {
            Dn::parse(bind_dn) == Dn::parse(self.dn())
                || self.spellings().any(|name| name.eq_ignore_ascii_case(bind_dn))
        })
    }

    /// Active Directory gives its groups and computers a `sAMAccountName` too.
    pub(super) fn is_a_person(&self) -> bool {
        !self.attributes.has_class("group") && !self.attributes.has_class("computer")
    }

    pub(super) fn says_it_is_in(&self, group: &Dn) -> bool {
        self.groups().any(|dn| dn == *group)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = Dn> {
        self.attributes.all("memberOf").map(Dn::parse)
    }

    /// On Active Directory it is the user's own SID, with the group's number as its last part.
    pub(super) fn primary_group_sid(&self) -> Option<Vec<u8>> {
        let (domain, _) = self.attributes.bytes("objectSid").next()?.split_last_chunk::<4>()?;
        let number = u32::try_from(self.attributes.number("primaryGroupID")?).ok()?;
        Some([domain, &number.to_le_bytes()].concat())
    }

    /// Each way in which a user may type the name, or staff may have suspended it.
    fn spellings(&self) -> impl Iterator<Item = String> {
        let domain = self.server.domain();
        let principal = domain.and(self.attributes.first("userPrincipalName"));
        // With the cluster's suffix, it would be the name of an account, and perhaps of another's.
        let principal = principal.filter(|name| self.config.strip_suffix(name).is_none());
        let of_each_name = self.names().flat_map(move |name| {
            let account = account_for(name, &self.server, &self.config).map(String::from);
            let lower = domain.map(|_| name.to_lowercase());
            let qualified = domain.into_iter().flat_map(move |domain| domain.qualify(name));
            [name.to_owned()].into_iter().chain(account).chain(lower).chain(qualified)
        });
        of_each_name.chain(principal.map(str::to_owned))
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.attributes.all(self.name_attribute())
    }

    fn name_attribute(&self) -> &'static str {
        let mut all = self.server.name_attributes().iter().copied();
        all.find(|name| self.attributes.first(name).is_some()).unwrap_or("")
    }

    fn text_id(&self, attribute: &str) -> Option<String> {
        let id = self.attributes.all(attribute).next().and_then(text::non_empty)?;
        Some(text::printable(id).to_ascii_lowercase())
    }
}

/// Spells a name from the directory as the cluster does. `sssd` lower-cases Active Directory's.
pub(super) fn account_for(name: &str, server: &About, config: &Config) -> Option<Username> {
    let is_lower = config.name_case.map_or(server.domain().is_some(), |it| it == NameCase::Lower);
    let name = if is_lower { name.to_lowercase() } else { name.to_owned() };
    exactly(&(name + &config.name_suffix))
}

/// A name that parsing would trim is not the account's.
fn exactly(name: &str) -> Option<Username> {
    name.parse().ok().filter(|parsed: &Username| **parsed == *name)
}

#[cfg(test)]
pub(super) mod tests {
    use std::collections::HashMap;

    use serde_json::{Value, json};

    use super::*;
    use crate::directory::product::{Domain, Product};

    /// An entry on `OpenLDAP`, unless it has a `sAMAccountName`.
    pub fn entry(dn: &str, pairs: &[(&str, &str)], mut settings: Value) -> Entry {
        let mut values = HashMap::<_, Vec<_>>::new();
        for &(name, value) in pairs {
            values.entry(name.to_owned()).or_default().push(value.to_owned());
        }
        let product = if values.contains_key("sAMAccountName") {
            Product::ActiveDirectory(Domain { netbios: Some("LAB".into()), dns: None })
        } else {
            Product::Other { has_password_policy: true }
        };
        (settings["servers"], settings["base"]) = (json!([]), json!("dc=org"));
        Entry {
            attributes: Attributes::new(dn.to_owned(), values, HashMap::new()),
            server: Arc::new(About { product, naming_context: String::new() }),
            config: Arc::new(serde_json::from_value(settings).unwrap()),
        }
    }

    #[test]
    fn an_entry_has_one_name_however_many_it_lists() {
        let name = |dn, pairs: &[_]| entry(dn, pairs, json!({})).account().map(String::from);
        let both = [("uid", "zed"), ("uid", "Ann")];
        assert_eq!(name("uid=ANN,dc=org", &both).unwrap(), "Ann");
        assert_eq!(name("uidNumber=7+uid=ann,dc=org", &both).unwrap(), "Ann");
        assert_eq!(name("cn=Ann,dc=org", &both).unwrap(), "zed");
        assert_eq!(name("cn=a", &[("uid", "ann ")]), None);
        let zed = entry("", &both, json!({}));
        assert!(zed.is_called("ANN") && !zed.is_called("ａnn"));
        assert!(zed.goes_by("ZED") && !zed.goes_by("ann"));
    }

    #[test]
    fn the_account_is_spelt_as_the_cluster_spells_it() {
        for (attribute, settings, expected) in [
            ("uid", json!({}), "JSmith"),
            ("uid", json!({ "name_case": "lower" }), "jsmith"),
            ("sAMAccountName", json!({}), "jsmith"),
            ("sAMAccountName", json!({ "name_case": "keep" }), "JSmith"),
            ("sAMAccountName", json!({ "name_suffix": "@LAB" }), "jsmith@LAB"),
        ] {
            let entry = entry("", &[(attribute, "JSmith")], settings);
            assert_eq!(&*entry.account().unwrap(), expected);
            assert_eq!(entry.subject().unwrap(), "JSmith");
        }
    }

    #[test]
    fn the_service_account_is_known_under_each_spelling_of_bind_dn() {
        let pairs = [("sAMAccountName", "svc"), ("userPrincipalName", "s@example.org")];
        let is_it =
            |dn| entry("CN=Svc,DC=org", &pairs, json!({ "bind_dn": dn })).is_service_account();
        assert_eq!(["cn=svc, dc=org", r"lab\SVC", "S@example.org"].map(is_it), [true; 3]);
        assert!(!is_it("cn=svc,dc=com"));
    }
}
