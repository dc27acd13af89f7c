//! The site's LDAP directory, which checks passwords and says who is in good standing.

mod attributes;
mod batch;
mod config;
mod dn;
mod doctor;
mod entry;
mod groups;
mod lockout;
mod lookup;
mod members;
mod password;
mod product;
mod projects;
mod rules;
mod server;
mod session;
mod standing;
mod time;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
pub(crate) use batch::Batches;
pub use config::{Config, ServerUrl};
pub(crate) use entry::Entry;
use futures_util::future::join_all;
use gatepass_config::Reloading;
use gatepass_model::Username;
use gatepass_server::Clock;
use gatepass_tls as tls;
pub use lockout::{Forgets, Lockout};
use lookup::Found;
pub use projects::ProjectRefused;
use server::Server;
use session::{NONE, Session, unless_hidden};
pub use standing::AccountRefused;
use tokio::{sync::Semaphore, time::timeout};

use crate::error::BackendError;

/// How many names that users have typed are looked up at once.
const TYPED_AT_ONCE: usize = 4;
/// How many users are read to see what the service account can see.
const SAMPLE: i32 = 20;

pub struct Directory {
    pub(crate) config: Arc<Config>,
    servers: Vec<Server>,
    typed: Semaphore,
    pub(crate) clock: Clock,
}

impl Directory {
    pub fn new(config: &Config, clock: Clock) -> Result<Self> {
        let config = Arc::new(config.checked()?);
        config.bind_password.as_ref().map(gatepass_config::Secret::read).transpose()?;
        let ca = config.ca.clone();
        let tls = Reloading::new(ca.iter().map(|path| path.to_path_buf()).collect(), move || {
            tls::outside_client(ca.as_deref()).context("`issuer.ldap.ca`")
        })?;
        let servers = config
            .servers
            .iter()
            .map(|url| Server::new(url.clone(), Arc::clone(&config), tls.clone()))
            .collect();
        Ok(Self { config, servers, typed: Semaphore::new(TYPED_AT_ONCE), clock })
    }

    /// Gives the account that a typed name means, and its entry if it has one. Anyone can ask this,
    /// before any limit on guesses applies, so it must not crowd out renewals.
    pub(crate) async fn find_typed(
        &self,
        typed: &Username,
    ) -> Result<(Username, Option<Entry>), BackendError> {
        let turns = u32::try_from(self.servers.len() + 1).unwrap_or(u32::MAX);
        let _turn = timeout(self.config.timeout().saturating_mul(turns), self.typed.acquire())
            .await
            .map_err(|_| fault(anyhow!("too many sign-ins are waiting for it")))?;
        let (found, presumed) = self
            .search(async |session| {
                Ok((session.find_typed(typed).await?, session.presumed_account(typed)))
            })
            .await?;
        let entry = one(found)?;
        let account = entry.as_ref().and_then(Entry::account).or(presumed);
        Ok((account.unwrap_or_else(|| typed.clone()), entry))
    }

    /// The entry that the server takes an account's name to mean.
    pub(crate) async fn find(&self, name: &str) -> Result<Option<Entry>, BackendError> {
        one(self.search(async |session| session.find_account(name).await).await?)
    }

    /// A few users. The service account is left out, since it can read more of itself than of others.
    async fn sample(&self) -> Result<Vec<Entry>, BackendError> {
        let mut users = self.search(async |session| session.some_users(SAMPLE).await).await?;
        users.retain(|user| !user.is_service_account());
        Ok(users)
    }

    /// Returns `None` if the group cannot be read. One cluster's group must not take a server out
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
                session.read(dn, NONE).await?;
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

fn one(found: Found) -> Result<Option<Entry>, BackendError> {
    match found {
        Found::Nobody => Ok(None),
        Found::One(entry) => Ok(Some(entry)),
        Found::Ambiguous(first, second) => {
            Err(site_fault(format!("{first} and {second} have the same name")))
        }
    }
}

/// For a fault in what the directory holds or shows, which another server would have too.
fn site_fault(error: String) -> BackendError {
    tracing::warn!(error, "an entry in the directory cannot be checked");
    BackendError::SiteFault(error)
}

#[expect(clippy::needless_pass_by_value, reason = "for map_err")]
fn fault(error: anyhow::Error) -> BackendError {
    BackendError::Directory(format!("{error:#}"))
}
