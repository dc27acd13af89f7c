//! How the service account searches. Referrals are never followed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use gatepass_model::text;
use ldap3::{Ldap, LdapResult, Scope, SearchOptions, SearchResult};

use super::{
    Config,
    attributes::Attributes,
    entry::{self, Entry},
    product::About,
    server::Connection,
};

/// RFC 4511 §4.5.1.8: asks for no attributes.
pub(super) const NONE: &[&str] = &["1.1"];

const TIME_LIMIT_EXCEEDED: u32 = 3;
const SIZE_LIMIT_EXCEEDED: u32 = 4;
const REFERRAL: u32 = 10;
const ADMIN_LIMIT_EXCEEDED: u32 = 11;
const NO_SUCH_OBJECT: u32 = 32;
const INVALID_DN: u32 = 34;
pub(super) const INSUFFICIENT_ACCESS: u32 = 50;
const UNWILLING_TO_PERFORM: u32 = 53;

/// The library remembers some of a connection's message ids for as long as it lasts.
const MAX_AGE: Duration = Duration::from_hours(1);

pub(super) struct Session {
    opened: Instant,
    connection: Connection,
    pub config: Arc<Config>,
    pub server: Arc<About>,
}

impl Session {
    pub async fn new(connection: Connection, config: Arc<Config>) -> Result<Self> {
        let server = Arc::new(About::read(&connection.ldap, &config.base).await?);
        Ok(Self { opened: Instant::now(), connection, config, server })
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

    /// The people below the base who match. A `limit` of 0 asks for all of them.
    pub async fn users(&self, filter: &str, limit: i32) -> Result<Vec<Entry>> {
        self.users_below(&self.config.base, filter, limit).await
    }

    pub async fn users_below(&self, base: &str, filter: &str, limit: i32) -> Result<Vec<Entry>> {
        let found =
            search(&self.connection.ldap, base, Scope::Subtree, filter, entry::ATTRIBUTES, limit);
        let entries = found.await?.into_iter().map(|attributes| Entry {
            attributes,
            server: Arc::clone(&self.server),
            config: Arc::clone(&self.config),
        });
        Ok(entries.filter(Entry::is_a_person).collect())
    }

    /// For groups and policies, which need not be below the base. It finds none in a tree whose top
    /// is hidden.
    pub async fn in_whole_tree(
        &self,
        filter: &str,
        attributes: &[&str],
        limit: i32,
    ) -> Result<Vec<Attributes>> {
        self.below(&self.server.naming_context, filter, attributes, limit).await
    }

    /// Entries of any kind. It finds none below a base that is hidden.
    pub async fn below(
        &self,
        base: &str,
        filter: &str,
        attributes: &[&str],
        limit: i32,
    ) -> Result<Vec<Attributes>> {
        let found =
            search(&self.connection.ldap, base, Scope::Subtree, filter, attributes, limit).await;
        Ok(unless_hidden(found)?.unwrap_or_default())
    }

    /// Fails if there is no such entry.
    pub async fn matches(&self, dn: &str, filter: &str) -> Result<bool> {
        Ok(!search(&self.connection.ldap, dn, Scope::Base, filter, NONE, 0).await?.is_empty())
    }

    pub async fn read(&self, dn: &str, attributes: &[&str]) -> Result<Attributes> {
        let found =
            search(&self.connection.ldap, dn, Scope::Base, "(objectClass=*)", attributes, 0)
                .await?
                .pop();
        found.ok_or_else(|| hidden(dn))
    }

    /// For a search that may have no index. Returns `None` if the server refuses it or is slow, which
    /// is no outage.
    pub async fn if_quick<T>(
        &self,
        limit: Duration,
        search: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        match tokio::time::timeout(limit, search).await {
            Ok(Err(error)) if error.is::<TooCostly>() => Ok(None),
            Ok(answer) => answer.map(Some),
            // A server that has stopped answering must not pass for one that has found nothing.
            Err(_) => self.read(&self.config.base, NONE).await.map(|_| None),
        }
    }
}

/// With a `limit` of 0, a list that the server has cut short is an error.
pub(super) async fn search(
    ldap: &Ldap,
    base: &str,
    scope: Scope,
    filter: &str,
    attributes: &[&str],
    limit: i32,
) -> Result<Vec<Attributes>> {
    let mut ldap = ldap.clone();
    let SearchResult(entries, result) = ldap
        .with_search_options(SearchOptions::new().sizelimit(limit))
        .search(base, scope, filter, attributes)
        .await?;
    let failure = || format!("a search of {base} failed: {}", describe(&result));
    match result.rc {
        0 => {}
        SIZE_LIMIT_EXCEEDED if limit > 0 => {}
        REFERRAL | NO_SUCH_OBJECT | INVALID_DN | INSUFFICIENT_ACCESS => {
            return Err(hidden(base));
        }
        TIME_LIMIT_EXCEEDED | ADMIN_LIMIT_EXCEEDED | UNWILLING_TO_PERFORM => {
            bail!(TooCostly(failure()))
        }
        _ => bail!(failure()),
    }
    Ok(entries.into_iter().map(Into::into).collect())
}

/// Servers seldom tell the two apart.
#[derive(Debug, thiserror::Error)]
#[error("{0} does not exist, or the service account may not read it")]
struct Hidden(String);

/// Servers answer in these ways to a search that has no index.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct TooCostly(String);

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

/// RFC 4515 §3: a binary value in a filter.
pub(super) fn escape_bytes(value: &[u8]) -> String {
    value.iter().flat_map(|byte| ["\\".to_owned(), hex::encode([*byte])]).collect()
}

pub(super) fn describe(result: &LdapResult) -> String {
    format!("result {} {}", result.rc, text::excerpt(&result.text)).trim_end().to_owned()
}
