use std::{net::SocketAddr, num::NonZeroU16, path::PathBuf, sync::Arc};

use anyhow::{Result, bail, ensure};
use gatepass_config::{ConfigPath, Features, Identity};
use gatepass_model::Username;
use gatepass_server::Clock;
use serde::Deserialize;

use crate::{
    directory::{self, Directory},
    error::BackendError,
    identity::{AccountsFile, PasswordChecker, Passwords},
    myproxy::{self, MyProxy},
    second_factor,
    sequence::Guess,
    signers::x509::{Ca, builtin},
};

/// `[issuer]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub identity: Identity,
    /// Exchanges with the CA at once: this many for sign-ins, and as many for renewals.
    #[serde(default = "default_connections")]
    pub connections: NonZeroU16,
    pub sealing_keys: Option<ConfigPath>,
    pub myproxy: Option<myproxy::Config>,
    pub builtin: Option<builtin::Config>,
    pub ldap: Option<directory::Config>,
    pub second_factor: Option<second_factor::Config>,
}

/// What checks the site's passwords, and what signs its X.509 certificates.
pub struct Backends {
    pub(crate) passwords: Arc<Passwords>,
    pub(crate) ca: Option<Arc<dyn Ca>>,
    pub(crate) directory: Option<Arc<Directory>>,
}

impl Config {
    pub fn open(&self, clock: &Clock) -> Result<Backends> {
        let directory = self
            .ldap
            .as_ref()
            .map(|ldap| Directory::new(ldap, clock.clone()).map(Arc::new))
            .transpose()?;
        let accounts = self.accounts_file().cloned().map(AccountsFile);
        let (ca, myproxy): (Option<Arc<dyn Ca>>, _) = match (&self.myproxy, &self.builtin) {
            (Some(_), Some(_)) => bail!(
                "`[issuer]` needs exactly one of `[issuer.myproxy]` and `[issuer.builtin]`, or neither with `[issuer.ldap]`"
            ),
            (Some(myproxy), None) => {
                let myproxy = Arc::new(MyProxy::new(myproxy, clock)?);
                (Some(myproxy.clone()), Some(myproxy))
            }
            (None, Some(builtin)) => (
                Some(Arc::new(builtin::BuiltIn::new(builtin, accounts.clone(), clock.clone())?)),
                None,
            ),
            (None, None) => (None, None),
        };
        let passwords: Arc<dyn PasswordChecker> = match (&myproxy, &directory, accounts) {
            (Some(myproxy), ..) => myproxy.clone(),
            (None, Some(directory), _) => directory.clone(),
            (None, None, Some(accounts)) => Arc::new(accounts),
            (None, None, None) if ca.is_some() => {
                bail!("`[issuer.builtin]` needs `accounts`, or `[issuer.ldap]` beside it")
            }
            (None, None, None) => bail!(
                "`[issuer]` needs exactly one of `[issuer.myproxy]` and `[issuer.builtin]`, or neither with `[issuer.ldap]`"
            ),
        };
        Ok(Backends { passwords: Arc::new(Passwords::new(passwords)), ca, directory })
    }

    /// A site from before seals has no such setting, and can begin to seal without one.
    pub fn sealing_keys_path(&self) -> PathBuf {
        self.sealing_keys
            .as_deref()
            .map_or_else(|| self.identity.key.with_extension("seal.key"), Into::into)
    }

    /// In the folder that systemd gives a service to write in, or else beside the sealing keys.
    pub(crate) fn state_file(&self, name: &str) -> PathBuf {
        let state = std::env::var_os("STATE_DIRECTORY")
            .and_then(|folders| std::env::split_paths(&folders).next());
        state.map_or_else(
            || self.sealing_keys_path().with_file_name(name),
            |folder| folder.join(name),
        )
    }

    /// A directory takes the file's place.
    pub fn accounts_file(&self) -> Option<&ConfigPath> {
        self.builtin.as_ref()?.accounts.as_ref().filter(|_| self.ldap.is_none())
    }

    /// Whether any sign-in here can have two.
    pub fn has_two_factors(&self, features: &Features) -> bool {
        self.second_factor.is_some()
            || features.federation.providers.values().any(|it| !it.two_factor_acr.is_empty())
    }

    /// Refuses features that these back ends cannot serve safely.
    pub(crate) fn check(&self, features: &Features) -> Result<()> {
        if let Some(id) =
            features.clusters.keys().find(|id| features.clusters.group_of(id).is_some())
        {
            ensure!(self.ldap.is_some(), "`clusters.{id}.require_group` needs `[issuer.ldap]`");
        }
        ensure!(
            features.projects.is_empty() || self.ldap.is_some() && features.oauth2.is_some(),
            "`[projects]` needs `[issuer.ldap]` and `[oauth2]`"
        );
        self.ldap.iter().try_for_each(|ldap| ldap.check_projects(&features.projects))?;
        let has_two_factors = self.has_two_factors(features);
        if let Some(id) =
            features.clusters.keys().find(|id| features.clusters.requires_two_factors(id))
        {
            ensure!(
                has_two_factors,
                "`clusters.{id}.require_two_factors` needs `[issuer.second_factor]`, or a provider's `two_factor_acr`"
            );
        }
        let is_appended = self.second_factor.as_ref().is_some_and(|it| it.radius.is_none());
        ensure!(
            !is_appended || self.accounts_file().is_none(),
            "the accounts file checks no code, so `issuer.second_factor.append` needs a directory or MyProxy"
        );
        if let Some(staff) = &features.staff {
            ensure!(
                self.ldap.is_some() && features.oauth2.is_some(),
                "`[staff]` needs `[issuer.ldap]` and `[oauth2]`"
            );
            ensure!(staff.groups().next().is_some(), "`[staff]` needs at least one group");
        }
        // Only a seal says how a user signed in, and keeps a writer to the database from being staff.
        ensure!(
            !(has_two_factors || features.staff.is_some()) || self.sealing_keys_path().exists(),
            "second factors and `[staff]` need seals; run `gatepass seal grants` without them first"
        );
        let only_directory =
            self.myproxy.is_none() && self.builtin.is_none() && self.ldap.is_some();
        ensure!(
            !only_directory || features.oauth2.is_some(),
            "a site with no X.509 CA has no OAuth 1.0a, so it needs `[oauth2]`"
        );
        let (Some(myproxy), Some(oauth2)) = (&self.myproxy, &features.oauth2) else {
            return Ok(());
        };
        ensure!(
            myproxy.retriever.is_some() || !oauth2.getcert,
            "X.509 certificates over OAuth 2 need `issuer.myproxy.retriever`; give it, or set `oauth2.getcert = false`"
        );
        // An X.509 subject is the CA's own word, but an ID token and an SSH principal rest on the name.
        ensure!(
            myproxy.names_are_accounts || !features.federation.passwords,
            "OAuth 2 needs `issuer.myproxy.names_are_accounts = true`; set it only if MyProxy stores no credentials, or has `accepted_credentials_mapfile`"
        );
        Ok(())
    }
}

impl Backends {
    /// Succeeds if a request could be served now.
    pub async fn probe(&self) -> Result<()> {
        self.directory.as_deref().map(Directory::check_up).transpose()?;
        match &self.ca {
            Some(ca) => ca.probe().await,
            None => Ok(()),
        }
    }

    /// Succeeds if the CA's key is in no token, or in one that can sign.
    pub async fn reach_token(&self) -> Result<()> {
        match &self.ca {
            Some(ca) => ca.reach_token().await,
            None => Ok(()),
        }
    }

    /// Tries a random password, which must be refused.
    pub async fn try_wrong_password(&self, username: Username) -> Result<(), BackendError> {
        self.passwords.check(&Guess::at_random(username)).await
    }
}

fn default_connections() -> NonZeroU16 {
    const { NonZeroU16::new(32).unwrap() }
}
