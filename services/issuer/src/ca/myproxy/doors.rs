//! The two ways into a MyProxy server, kept apart by type.
//!
//! To a client in `trusted_retrievers`, MyProxy issues **whatever the password**. So a password
//! travels only on an anonymous connection, and the retriever's credential is presented only for a
//! [`VerifiedUser`]. A [`Login`] pairs the connection with the request, and only this file can
//! make one.

use std::sync::Arc;

use anyhow::Result;
use gatepass_config::{Identity, Reloading};
use gatepass_tls as tls;
use rustls::{ClientConfig, client::Resumption, sign::SingleCertAndKey};
use secrecy::SecretString;

use super::{host::HostCheck, wire};
use crate::{Password, ca::CaError, proof::VerifiedUser};

pub(super) struct Doors {
    anonymous: Arc<ClientConfig>,
    retriever: Option<Reloading<ClientConfig>>,
}

pub(super) struct Login<'a> {
    tls: Arc<ClientConfig>,
    username: &'a str,
    password: Option<&'a SecretString>,
}

impl Doors {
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

    pub fn with_password<'a>(&self, password: &'a Password) -> Login<'a> {
        Login {
            tls: self.anonymous(),
            username: password.username(),
            password: Some(password.secret()),
        }
    }

    pub fn vouching_for<'a>(&self, user: &'a VerifiedUser) -> Result<Login<'a>, CaError> {
        let retriever = self
            .retriever
            .as_ref()
            .ok_or_else(|| CaError::Declined("`issuer.myproxy.retriever` is not set".to_owned()))?;
        Ok(Login { tls: retriever.get(), username: user.name(), password: None })
    }
}

impl Login<'_> {
    pub fn tls(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.tls)
    }

    pub fn request(&self, lifetime: u32) -> SecretString {
        wire::request(self.username, self.password, lifetime)
    }

    /// The text of a refused password is dropped: it quotes the name, which may be a password.
    pub fn refusal(&self, text: String) -> CaError {
        if self.password.is_some() { CaError::WrongPassword } else { CaError::Declined(text) }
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
