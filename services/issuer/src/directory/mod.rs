//! The site's LDAP directory, which checks passwords and says who is in good standing.

mod attributes;
mod batch;
mod config;
mod doctor;
mod entry;
mod members;
mod password;
mod server;
mod session;

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
pub(crate) use batch::Batches;
pub use config::{Config, ServerUrl};
pub(crate) use entry::Entry;
use futures_util::future::join_all;
use gatepass_clock::Clock;
use gatepass_config::Reloading;
use gatepass_model::Username;
use gatepass_tls as tls;
use rustls::RootCertStore;
use server::Server;
use session::{Session, unless_hidden};
use tokio::{sync::Semaphore, time::timeout};

use crate::BackendError;

/// How many names that users have typed are looked up at once.
const TYPED_AT_ONCE: usize = 4;

pub struct Directory {
    pub(crate) config: Arc<Config>,
    servers: Vec<Server>,
    typed: Semaphore,
    clock: Clock,
}

/// Why an account is not in good standing. Each message follows the words "the directory says that".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Refusal {
    #[error("the account does not exist")]
    NoAccount,
    #[error("the name now belongs to another entry")]
    Replaced,
    #[error("the account is locked")]
    Locked,
    #[error("the account has expired")]
    Expired,
    #[error("the account has no uidNumber, or one below the site's min_uid")]
    LowUid,
    #[error("the account is not in the required group")]
    NotInGroup,
    #[error("the account does not match the site's filter")]
    Filtered,
}

/// What the directory says of an account. An entry in good standing has an id.
pub(crate) type Standing = Result<(Entry, String), Refusal>;

impl Directory {
    pub fn new(config: &Config, clock: Clock) -> Result<Self> {
        let config = Arc::new(config.checked()?);
        config.bind_password.as_ref().map(gatepass_config::Secret::read).transpose()?;
        let ca = config.ca.clone();
        let tls = Reloading::new(ca.iter().map(|path| path.to_path_buf()).collect(), move || {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(match &ca {
                Some(path) => tls::read_certificates(path)?,
                None => rustls_native_certs::load_native_certs().certs,
            });
            ensure!(
                !roots.is_empty(),
                "there is no root for the directory's certificate; set `issuer.ldap.ca`"
            );
            Ok(tls::client_builder()?.with_root_certificates(roots).with_no_client_auth())
        })?;
        let servers = config
            .servers
            .iter()
            .map(|url| Server::new(url.clone(), Arc::clone(&config), tls.clone()))
            .collect();
        Ok(Self { config, servers, typed: Semaphore::new(TYPED_AT_ONCE), clock })
    }

    /// Anyone can ask this, before any limit on guesses applies, so it must not crowd out renewals.
    pub(crate) async fn find_typed(&self, name: &Username) -> Result<Option<Entry>, BackendError> {
        let turns = u32::try_from(self.servers.len() + 1).unwrap_or(u32::MAX);
        let _turn = timeout(self.config.timeout().saturating_mul(turns), self.typed.acquire())
            .await
            .map_err(|_| fault(anyhow!("too many sign-ins are waiting for it")))?;
        self.find(name).await
    }

    /// The entry that the server takes this name to mean, in whatever spelling.
    pub(crate) async fn find(&self, name: &Username) -> Result<Option<Entry>, BackendError> {
        let entry = one(self.search(async |session| session.named(&[name], "").await).await?)?;
        match entry.as_ref().and_then(Entry::name) {
            // An entry with several names must not take one that is also somebody else's.
            Some(own) if !own.eq_ignore_ascii_case(name) => one(self
                .search(|session| {
                    let own = &own;
                    async move { session.named(&[own], "").await }
                })
                .await?),
            _ => Ok(entry),
        }
    }

    /// `entry_id` is that of the entry to which a grant belongs, if this is for a grant.
    pub(crate) async fn standing(
        &self,
        name: &Username,
        entry_id: Option<&str>,
    ) -> Result<Standing, BackendError> {
        let Some(entry) = self.find(name).await?.filter(|entry| entry.goes_by(name)) else {
            return Ok(Err(Refusal::NoAccount));
        };
        let unreadable = || {
            let error = format!(
                "the service account can read no entryUUID, nsUniqueId or objectGUID of {}",
                entry.dn()
            );
            tracing::warn!(error, "a grant cannot be tied to its entry");
            BackendError::SiteFault(error)
        };
        let id = entry.id().ok_or_else(unreadable)?;
        if entry_id.is_some_and(|expected| expected != id) {
            return Ok(Err(Refusal::Replaced));
        }
        if let Err(refusal) = entry.check(self.config.min_uid, self.clock.now()) {
            return Ok(Err(refusal));
        }
        let user = &entry;
        if let Some(group) = &self.config.require_group
            && !self.search(|session| async move { session.is_member(user, group).await }).await?
        {
            return Ok(Err(Refusal::NotInGroup));
        }
        if let Some(filter) = &self.config.filter
            && !self
                .search(|session| async move { session.matches(user.dn(), filter).await })
                .await?
        {
            return Ok(Err(Refusal::Filtered));
        }
        Ok(Ok((entry, id)))
    }

    /// There is no answer if the group cannot be read. One cluster's group must not take a server out
    /// of use for the whole site.
    pub(crate) async fn is_in(
        &self,
        entry: &Entry,
        group: &str,
    ) -> Result<Option<bool>, BackendError> {
        let ask = |session: Arc<Session>| async move {
            Ok(match unless_hidden(session.is_member(entry, group).await)? {
                Some(false)
                    if unless_hidden(session.hides_members(group).await)? != Some(false) =>
                {
                    None
                }
                answer => answer,
            })
        };
        let answer = self.search(ask).await?;
        if answer.is_none() {
            tracing::warn!(
                group,
                "a group does not exist, or the service account may not read its members"
            );
        }
        Ok(answer)
    }

    /// Tries every server. That keeps idle connections open, and finds servers that are back.
    pub(crate) async fn probe(&self) -> Result<()> {
        let probe = |session: Arc<Session>| async move {
            for dn in [&session.config.base].into_iter().chain(&session.config.require_group) {
                session.read(dn, &["1.1"]).await?;
            }
            Ok(())
        };
        let results = join_all(self.servers.iter().map(|server| server.search(probe))).await;
        results.into_iter().reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Fails while an outage that is already known of goes on. Otherwise it costs nothing.
    pub(crate) async fn check_outage(&self) -> Result<(), BackendError> {
        if self.check_up().is_ok() {
            return Ok(());
        }
        self.probe().await.map_err(fault)
    }

    /// By the latest news of each server.
    pub(crate) fn check_up(&self) -> Result<()> {
        ensure!(!self.servers.iter().all(Server::is_down), "no directory server is answering");
        Ok(())
    }

    /// A search changes nothing, so any failure goes on to the next server.
    async fn search<T, F: Future<Output = Result<T>>>(
        &self,
        searches: impl Fn(Arc<Session>) -> F,
    ) -> Result<T, BackendError> {
        let mut failure = anyhow!("no server was asked");
        for server in self.servers_in_order(Server::is_down) {
            match server.search(&searches).await {
                Ok(found) => return Ok(found),
                Err(error) => failure = error,
            }
        }
        Err(fault(failure))
    }

    fn servers_in_order(&self, goes_last: fn(&Server) -> bool) -> Vec<&Server> {
        let mut servers: Vec<_> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| goes_last(server));
        servers
    }
}

fn one(mut entries: Vec<Entry>) -> Result<Option<Entry>, BackendError> {
    match &entries[..] {
        [first, second, ..] => {
            let error = format!("{} and {} have the same name", first.dn(), second.dn());
            tracing::warn!(error, "a name in the directory is ambiguous");
            Err(BackendError::SiteFault(error))
        }
        _ => Ok(entries.pop()),
    }
}

#[expect(clippy::needless_pass_by_value, reason = "for map_err")]
fn fault(error: anyhow::Error) -> BackendError {
    BackendError::Directory(format!("{error:#}"))
}
