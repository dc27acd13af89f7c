//! The two ways into a MyProxy server, kept apart by type.
//!
//! To a client in `trusted_retrievers`, MyProxy issues **whatever the password**. So a password
//! travels only on an anonymous connection, and the retriever's credential is presented only for a
//! [`VerifiedUser`]. A [`Login`] pairs the connection with the request, and only this file can
//! make one.

use std::sync::Arc;

use anyhow::Result;
use gatepass_config::{Identity, Reloading};
use gatepass_model::Username;
use gatepass_tls as tls;
use rustls::{ClientConfig, client::Resumption, sign::SingleCertAndKey};
use secrecy::SecretString;
use tokio::time::Instant;

use super::{health::Duty, host::HostCheck, server::Server, wire};
use crate::{error::BackendError, identity::VerifiedUser, sequence::Guess};

/// The TLS set-ups for one server, from which its logins are made.
pub(super) struct Logins {
    anonymous: Arc<ClientConfig>,
    retriever: Option<Reloading<ClientConfig>>,
}

pub(super) struct Login<'a> {
    tls: Arc<ClientConfig>,
    username: &'a Username,
    password: Option<&'a SecretString>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LoginKind {
    Password,
    Retriever,
}

impl LoginKind {
    pub fn duty(self) -> Duty {
        match self {
            Self::Password => Duty::CheckPasswords,
            Self::Retriever => Duty::AdmitRetriever,
        }
    }
}

impl Logins {
    pub fn new(host: Arc<HostCheck>, retriever: Option<&Identity>) -> Result<Self> {
        let anonymous = Arc::new(client(&host, None)?);
        let retriever = retriever.cloned().map(|identity| {
            Reloading::new(identity.paths(), move || client(&host, Some(&identity)))
        });
        Ok(Self { anonymous, retriever: retriever.transpose()? })
    }

    pub fn anonymous(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.anonymous)
    }

    pub fn has_retriever(&self) -> bool {
        self.retriever.is_some()
    }

    pub fn with_password<'a>(&self, guess: &'a Guess) -> Login<'a> {
        Login { tls: self.anonymous(), username: guess.username(), password: Some(guess.secret()) }
    }

    pub fn as_retriever<'a>(&self, user: &'a VerifiedUser) -> Result<Login<'a>, BackendError> {
        self.retriever_login(user.name())
    }

    /// Logs in as the retriever for a name that nobody has proved, and hangs up. Neither the login
    /// nor the connection is returned, so no certificate can come of it.
    pub async fn check_retriever(
        &self,
        server: &Server,
        name: &Username,
    ) -> Result<(), BackendError> {
        server.check(&self.retriever_login(name)?, Instant::now()).await
    }

    fn retriever_login<'a>(&self, username: &'a Username) -> Result<Login<'a>, BackendError> {
        let retriever = self.retriever.as_ref().ok_or_else(|| {
            BackendError::Declined("`issuer.myproxy.retriever` is not set".to_owned())
        })?;
        Ok(Login { tls: retriever.get(), username, password: None })
    }
}

impl Login<'_> {
    pub fn tls(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.tls)
    }

    pub fn request(&self, lifetime: u32) -> SecretString {
        wire::request(self.username, self.password, lifetime)
    }

    pub fn username(&self) -> &str {
        self.username
    }

    pub fn kind(&self) -> LoginKind {
        if self.password.is_some() { LoginKind::Password } else { LoginKind::Retriever }
    }
}

fn client(host: &Arc<HostCheck>, identity: Option<&Identity>) -> Result<ClientConfig> {
    let builder = tls::client_builder()?.dangerous().with_custom_certificate_verifier(host.clone());
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
            tls::read_identity(identity)?,
        ))),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would skip the CRLs, and could carry an identity with it.
    config.resumption = Resumption::disabled();
    Ok(config)
}
