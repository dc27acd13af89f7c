use std::{net::SocketAddr, num::NonZeroU16, sync::Arc};

use anyhow::{Result, bail, ensure};
use gatepass_clock::Clock;
use gatepass_config::{Features, Identity};
use gatepass_model::Username;
use serde::Deserialize;

use crate::{
    BackendError,
    identity::{self, AccountsFile, PasswordChecker},
    myproxy::{self, MyProxy},
    signers::x509::{Ca, builtin},
};

/// `[issuer]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub identity: Identity,
    /// Exchanges with the CA at once.
    #[serde(default = "default_connections")]
    pub connections: NonZeroU16,
    pub myproxy: Option<myproxy::Config>,
    pub builtin: Option<builtin::Config>,
}

/// What checks the site's passwords, and what signs its X.509 certificates.
pub struct Backends {
    pub(crate) passwords: Arc<dyn PasswordChecker>,
    pub(crate) ca: Arc<dyn Ca>,
    /// Set if MyProxy is both, since it then checks a password and signs in one exchange.
    pub(crate) both: Option<Arc<MyProxy>>,
}

impl Config {
    pub fn open(&self, clock: &Clock) -> Result<Backends> {
        match (&self.myproxy, &self.builtin) {
            (Some(myproxy), None) => {
                let myproxy = Arc::new(MyProxy::new(myproxy, clock)?);
                Ok(Backends {
                    passwords: myproxy.clone(),
                    ca: myproxy.clone(),
                    both: Some(myproxy),
                })
            }
            (None, Some(builtin)) => Ok(Backends {
                ca: Arc::new(builtin::BuiltIn::new(builtin, clock.clone())?),
                passwords: Arc::new(AccountsFile(builtin.accounts.clone())),
                both: None,
            }),
            _ => bail!("`[issuer]` needs exactly one of `[issuer.myproxy]` and `[issuer.builtin]`"),
        }
    }

    /// Refuses features that these back ends cannot serve safely.
    pub(crate) fn check(&self, features: &Features) -> Result<()> {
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
        self.ca.probe().await
    }

    /// Tries a random password, which must be refused.
    pub async fn try_wrong_password(&self, username: Username) -> Result<(), BackendError> {
        identity::try_wrong_password(&*self.passwords, username).await
    }
}

fn default_connections() -> NonZeroU16 {
    const { NonZeroU16::new(32).unwrap() }
}
