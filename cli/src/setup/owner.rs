use std::{fmt, str::FromStr};

use anyhow::{Context, Result, ensure};
use gatepass_model::text;
use gatepass_rpc::Role;

/// Whom an identity is for. It prints as the certificate's common name.
#[derive(Clone, PartialEq, Eq)]
pub enum Owner {
    Component(Role),
    Admin(String),
}

impl Owner {
    pub fn admin(name: &str) -> Result<Self> {
        ensure!(
            text::is_account_name(name) && !name.starts_with('.') && name.len() <= 58,
            "an administrator's name is up to 58 letters, digits and . _ - @ +"
        );
        Ok(Self::Admin(name.to_owned()))
    }

    /// Its folder, from the top of the set-up.
    pub fn folder(&self) -> String {
        match self {
            Self::Component(role) => role.name().to_owned(),
            Self::Admin(name) => format!("admins/{name}"),
        }
    }
}

impl FromStr for Owner {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.strip_prefix("admin:") {
            Some(name) => Self::admin(name),
            None => Role::COMPONENTS
                .into_iter()
                .find(|role| role.name() == name)
                .map(Self::Component)
                .context("expected a component's name, or admin:NAME"),
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Component(role) => role.fmt(f),
            Self::Admin(name) => write!(f, "admin:{name}"),
        }
    }
}
