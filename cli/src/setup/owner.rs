use std::{fmt, str::FromStr};

use anyhow::{Context, Result, ensure};
use gatepass_model::{staff::StaffRole, text};
use gatepass_rpc::Role;

/// Whom an identity is for. It prints as the certificate's common name.
#[derive(Clone, PartialEq, Eq)]
pub enum Owner {
    Component(Role),
    Admin(String, StaffRole),
}

impl Owner {
    pub fn admin(name: &str) -> Result<Self> {
        Self::staff(name, StaffRole::Admin)
    }

    pub fn staff(name: &str, role: StaffRole) -> Result<Self> {
        // A common name has at most 64 characters.
        let most = 63 - role.label().len();
        ensure!(
            text::is_account_name(name) && !name.starts_with('.') && name.len() <= most,
            "an administrator's name is up to {most} letters, digits and . _ - @ +"
        );
        Ok(Self::Admin(name.to_owned(), role))
    }

    /// Its folder, from the top of the set-up.
    pub fn folder(&self) -> String {
        match self {
            Self::Component(role) => role.name().to_owned(),
            Self::Admin(name, role) => format!("{role}s/{name}"),
        }
    }
}

impl FromStr for Owner {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.split_once(':') {
            Some((role, name)) => Self::staff(name, role.parse()?),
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
            Self::Admin(name, role) => write!(f, "{role}:{name}"),
        }
    }
}
