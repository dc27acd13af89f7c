//! The searches that the service account makes. Referrals are never followed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use gatepass_model::text;
use ldap3::{Ldap, LdapResult, Scope, SearchOptions, SearchResult, ldap_escape};

use super::{
    Config,
    attributes::Attributes,
    entry::{self, Entry},
    server::Connection,
};

/// What a root DSE lists if its server is Active Directory.
const ACTIVE_DIRECTORY: &str = "1.2.840.113556.1.4.800";
/// Active Directory's matching rule that follows nested groups.
const IN_CHAIN: &str = "1.2.840.113556.1.4.1941";
/// RFC 4511 §4.5.1.8: asks for no attributes.
const NONE: &[&str] = &["1.1"];

pub(super) const MEMBER_LISTS: [&str; 3] = ["memberUid", "member", "uniqueMember"];

const SIZE_LIMIT_EXCEEDED: u32 = 4;
const REFERRAL: u32 = 10;
const NO_SUCH_OBJECT: u32 = 32;
const INVALID_DN: u32 = 34;
pub(super) const INSUFFICIENT_ACCESS: u32 = 50;

/// The library remembers some of a connection's message ids for as long as it lasts.
const MAX_AGE: Duration = Duration::from_hours(1);

pub(super) struct Session {
    opened: Instant,
    connection: Connection,
    pub config: Arc<Config>,
    is_active_directory: bool,
}

impl Session {
    pub async fn new(connection: Connection, config: Arc<Config>) -> Result<Self> {
        let SearchResult(root, _) = connection
            .ldap
            .clone()
            .search("", Scope::Base, "(objectClass=*)", ["supportedCapabilities"])
            .await?;
        let is_active_directory = root
            .into_iter()
            .map(Attributes::from)
            .any(|root| root.all("supportedCapabilities").any(|it| it == ACTIVE_DIRECTORY));
        Ok(Self { opened: Instant::now(), connection, config, is_active_directory })
    }

    pub fn ldap(&self) -> Ldap {
        self.connection.ldap.clone()
    }

    pub fn is_closed(&self) -> bool {
        self.ldap().is_closed()
    }

    pub fn is_fresh(&self) -> bool {
        !self.is_closed() && self.opened.elapsed() < MAX_AGE
    }

    /// Every entry that the server takes one of `names` to mean, and that matches `also`.
    pub async fn named(&self, names: &[&str], also: &str) -> Result<Vec<Entry>> {
        let pairs = names.iter().flat_map(|name| {
            self.name_attributes().iter().map(move |attribute| (attribute, ldap_escape(*name)))
        });
        let any: Vec<_> = pairs.map(|(attribute, name)| format!("({attribute}={name})")).collect();
        let found = self
            .search(
                &self.config.base,
                Scope::Subtree,
                &format!("(&(|{}){also})", any.concat()),
                entry::ATTRIBUTES,
                0,
            )
            .await?;
        Ok(found
            .into_iter()
            .map(|attributes| Entry::new(attributes, self.name_attributes()))
            .collect())
    }

    /// Any one user, which shows that the service account can see users at all.
    pub async fn any_user(&self) -> Result<Option<Entry>> {
        let named: Vec<_> =
            self.name_attributes().iter().map(|attribute| format!("({attribute}=*)")).collect();
        let numbered = if self.config.min_uid > 0 { "(uidNumber=*)" } else { "" };
        let filter = format!(
            "(&(|{}){numbered}{})",
            named.concat(),
            self.config.filter.as_deref().unwrap_or("")
        );
        let mut found =
            self.search(&self.config.base, Scope::Subtree, &filter, entry::ATTRIBUTES, 1).await?;
        Ok(found.pop().map(|attributes| Entry::new(attributes, self.name_attributes())))
    }

    /// Any one entry in which this attribute is set.
    pub async fn any_with(&self, attribute: &str) -> Result<Option<Attributes>> {
        Ok(self
            .search(&self.config.base, Scope::Subtree, &format!("({attribute}=*)"), &[attribute], 1)
            .await?
            .pop())
    }

    pub async fn is_member(&self, entry: &Entry, group: &str) -> Result<bool> {
        if entry.says_it_is_in(group) {
            return Ok(true);
        }
        let dn = ldap_escape(entry.dn());
        let ways = [
            format!("(member={dn})(uniqueMember={dn})"),
            entry
                .name()
                .map_or_else(String::new, |name| format!("(memberUid={})", ldap_escape(&*name))),
            // A user's primary group need not list them.
            entry.gid_number().map_or_else(String::new, |gid| format!("(gidNumber={gid})")),
            if self.is_active_directory {
                format!("(member:{IN_CHAIN}:={dn})")
            } else {
                String::new()
            },
        ];
        self.matches(group, &format!("(|{})", ways.concat())).await
    }

    /// Tells a group that seems empty, because of an access rule, from one that is empty.
    pub async fn hides_members(&self, group: &str) -> Result<bool> {
        let any = MEMBER_LISTS.map(|list| format!("({list}=*)")).concat();
        if self.matches(group, &format!("(|{any})")).await? {
            return Ok(false);
        }
        // A search leaves a forbidden attribute out in silence. A comparison does not.
        for list in MEMBER_LISTS {
            if self.ldap().compare(group, list, group).await?.0.rc == INSUFFICIENT_ACCESS {
                return Ok(true);
            }
        }
        self.read(group, NONE).await.map(|_| false)
    }

    /// Fails if there is no such entry.
    pub async fn matches(&self, dn: &str, filter: &str) -> Result<bool> {
        Ok(!self.search(dn, Scope::Base, filter, NONE, 0).await?.is_empty())
    }

    pub async fn read(&self, dn: &str, attributes: &[&str]) -> Result<Attributes> {
        let found = self.search(dn, Scope::Base, "(objectClass=*)", attributes, 0).await?.pop();
        found.ok_or_else(|| hidden(dn))
    }

    /// Active Directory does not index `uid`, and does not keep it unique.
    fn name_attributes(&self) -> &'static [&'static str] {
        if self.is_active_directory { &["sAMAccountName"] } else { &["uid", "sAMAccountName"] }
    }

    /// With a `limit` of 0, a list that the server has cut short is an error.
    async fn search(
        &self,
        base: &str,
        scope: Scope,
        filter: &str,
        attributes: &[&str],
        limit: i32,
    ) -> Result<Vec<Attributes>> {
        let mut ldap = self.ldap();
        let SearchResult(entries, result) = ldap
            .with_search_options(SearchOptions::new().sizelimit(limit))
            .search(base, scope, filter, attributes)
            .await?;
        match result.rc {
            0 => {}
            SIZE_LIMIT_EXCEEDED if limit > 0 => {}
            REFERRAL | NO_SUCH_OBJECT | INVALID_DN | INSUFFICIENT_ACCESS => {
                return Err(hidden(base));
            }
            _ => bail!("a search of {base} failed: {}", describe(&result)),
        }
        Ok(entries.into_iter().map(Into::into).collect())
    }
}

/// Servers seldom tell the two apart.
#[derive(Debug, thiserror::Error)]
#[error("{0} does not exist, or the service account may not read it")]
struct Hidden(String);

fn hidden(dn: &str) -> anyhow::Error {
    Hidden(dn.to_owned()).into()
}

/// For a search in which a missing entry is no fault of the server.
pub(super) fn unless_hidden<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is::<Hidden>() => Ok(None),
        result => result.map(Some),
    }
}

pub(super) fn describe(result: &LdapResult) -> String {
    format!("result {} {}", result.rc, text::excerpt(&result.text)).trim_end().to_owned()
}
