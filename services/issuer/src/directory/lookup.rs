//! Finding the one entry that a name or an id means.

use std::time::Duration;

use anyhow::Result;
use gatepass_model::Username;
use ldap3::ldap_escape;

use super::{
    Entry,
    entry::{TEXT_IDS, account_for},
    session::{Session, escape_bytes},
};

/// What a name was found to mean.
pub(super) enum Found {
    Nobody,
    One(Entry),
    /// Two entries, each of which could be the account.
    Ambiguous(String, String),
}

impl Found {
    fn among(mut entries: Vec<Entry>) -> Self {
        match &entries[..] {
            [first, second, ..] => Self::Ambiguous(first.dn().into(), second.dn().into()),
            _ => entries.pop().map_or(Self::Nobody, Self::One),
        }
    }
}

impl Session {
    /// The entry of an account, under its name with or without the cluster's suffix.
    pub async fn find_account(&self, name: &str) -> Result<Found> {
        self.find_first(self.account_filters(name)).await
    }

    /// The same, in another part of the tree than people's.
    pub async fn find_below(&self, base: &str, name: &str) -> Result<Found> {
        let names: Vec<_> = self.names_for(name).collect();
        Ok(Found::among(self.users_below(base, &self.name_filter(&names), 0).await?))
    }

    /// Also takes the spellings that people know from Windows.
    pub async fn find_typed(&self, typed: &str) -> Result<Found> {
        let mut filters = self.account_filters(typed);
        if let Some(domain) = self.server.domain() {
            // Windows too prefers a principal name that is set to one that is implied.
            let principal = format!("(userPrincipalName={})", ldap_escape(typed));
            filters.extend(typed.contains('@').then_some(principal));
            filters.extend(domain.strip_from(typed).map(|name| self.name_filter(&[name])));
        }
        self.find_first(filters).await
    }

    /// The account that a name would be if it had an entry. Its spellings then share one count of
    /// guesses, as a real account's do.
    pub fn presumed_account(&self, typed: &str) -> Option<Username> {
        let name = self.config.strip_suffix(typed);
        let name = name.or_else(|| self.server.domain()?.strip_from(typed));
        account_for(name.unwrap_or(typed), &self.server, &self.config)
    }

    /// Every entry that the server takes one of these accounts to mean, and that passes the site's filter.
    pub async fn find_many(&self, accounts: &[&str]) -> Result<Vec<Entry>> {
        let names: Vec<_> = accounts.iter().flat_map(|name| self.names_for(name)).collect();
        self.users(&self.with_site_filter(&self.name_filter(&names)), 0).await
    }

    /// Finds entries that have been renamed. A server with no index on the id may refuse or take
    /// long, and then none is found.
    pub async fn find_by_ids(&self, ids: &[&str]) -> Result<Vec<Entry>> {
        let filters = ids.iter().flat_map(|id| match hex::decode(id) {
            Ok(guid) if self.server.knows("objectGUID") => {
                vec![format!("(objectGUID={})", escape_bytes(&guid))]
            }
            _ => {
                let known = TEXT_IDS.iter().filter(|attribute| self.server.knows(attribute));
                known.map(|attribute| format!("({attribute}={})", ldap_escape(*id))).collect()
            }
        });
        let filter = format!("(|{})", filters.collect::<String>());
        let limit = Duration::min(self.config.timeout() / 2, Duration::from_secs(5));
        Ok(self.if_quick(limit, self.users(&filter, 0)).await?.unwrap_or_default())
    }

    /// Up to `count` users, which show what the service account can see.
    pub async fn some_users(&self, count: i32) -> Result<Vec<Entry>> {
        let attributes = self.server.name_attributes().iter();
        let named: String = attributes.flat_map(|attribute| ["(", attribute, "=*)"]).collect();
        let numbered = if self.config.min_uid > 0 { "(uidNumber=*)" } else { "" };
        let person = self.server.domain().map_or("", |_| "(objectClass=person)");
        let filter = self.with_site_filter(&format!("(&(|{named}){numbered}{person})"));
        self.users(&filter, count).await
    }

    async fn find_first(&self, filters: Vec<String>) -> Result<Found> {
        for filter in filters {
            let entry = match self.find_one(&filter).await? {
                Found::Nobody => continue,
                Found::One(entry) => entry,
                ambiguous @ Found::Ambiguous(..) => return Ok(ambiguous),
            };
            // An entry that was found by another name must not take one that is also somebody else's.
            let own = entry.name().map(|name| self.name_filter(&[&name]));
            let Some(own) = own.filter(|own| !own.eq_ignore_ascii_case(&filter)) else {
                return Ok(Found::One(entry));
            };
            return Ok(match self.find_one(&own).await? {
                Found::One(other) if other.dn() != entry.dn() => Found::Nobody,
                found => found,
            });
        }
        Ok(Found::Nobody)
    }

    /// Of several entries, only those that could be accounts count.
    async fn find_one(&self, filter: &str) -> Result<Found> {
        let mut entries = self.users(filter, 0).await?;
        if entries.len() > 1 && self.config.filter.is_some() {
            let passing = self.users(&self.with_site_filter(filter), 0).await?;
            if passing.is_empty() {
                entries.truncate(1);
            } else {
                entries = passing;
            }
        }
        // A mail alias has no number, and FreeIPA's copy under `cn=compat` has no id.
        let marks: [fn(&Entry) -> bool; 2] =
            [|it| it.attributes.first("uidNumber").is_some(), |it| it.id().is_some()];
        for has_mark in marks {
            if entries.iter().any(has_mark) {
                entries.retain(has_mark);
            }
        }
        Ok(Found::among(entries))
    }

    fn account_filters(&self, account: &str) -> Vec<String> {
        self.names_for(account).map(|name| self.name_filter(&[name])).collect()
    }

    fn names_for<'a>(&self, account: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.config.strip_suffix(account).into_iter().chain([account])
    }

    fn name_filter(&self, names: &[&str]) -> String {
        let pairs = names.iter().flat_map(|name| {
            let attributes = self.server.name_attributes().iter();
            attributes.map(move |attribute| format!("({attribute}={})", ldap_escape(*name)))
        });
        format!("(|{})", pairs.collect::<String>())
    }

    fn with_site_filter(&self, filter: &str) -> String {
        format!("(&{filter}{})", self.config.filter.as_deref().unwrap_or(""))
    }
}
