//! The centre's own second factor. No seed is kept here, and nobody is enrolled.

mod radius;
mod server;

use std::{num::NonZeroU8, sync::Arc};

use anyhow::{Result, bail};
use gatepass_config::{HostPort, Secret};
use gatepass_model::sign_in::{Authentication, SignInFacts};
pub use radius::Radius;
pub(crate) use radius::{Pending, Verdict};
use serde::Deserialize;

/// `[issuer.second_factor]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub radius: Option<RadiusConfig>,
    /// What checks the password also checks a code at its end.
    #[serde(default)]
    append: bool,
}

/// `[issuer.second_factor.radius]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadiusConfig {
    pub servers: Vec<HostPort<1812>>,
    secret: Secret,
    /// It is sent when the user types no code.
    #[serde(default = "default_push_word")]
    push_word: String,
    #[serde(default = "default_timeout")]
    timeout_seconds: NonZeroU8,
    /// Whether a sign-in at a campus needs a code too, unless its `acr` counts as two factors.
    #[serde(default = "yes")]
    after_campus: bool,
}

#[derive(Clone)]
pub(crate) enum SecondFactor {
    None,
    Appended,
    Radius(Arc<Radius>),
}

impl SecondFactor {
    pub fn new(config: Option<&Config>) -> Result<Self> {
        Ok(match config.map(|it| (&it.radius, it.append)) {
            None => Self::None,
            Some((None, true)) => Self::Appended,
            Some((Some(radius), false)) => Self::Radius(Radius::new(radius)?.into()),
            Some(_) => {
                bail!("`[issuer.second_factor]` needs exactly one of `radius` and `append = true`")
            }
        })
    }

    pub fn radius(&self) -> Option<&Arc<Radius>> {
        if let Self::Radius(radius) = self { Some(radius) } else { None }
    }

    /// The server that must be asked after this sign-in at a campus, if any must.
    pub fn after_campus(&self, how: &Authentication) -> Option<&Arc<Radius>> {
        self.radius().filter(|radius| radius.after_campus && !how.facts.has_two_factors())
    }
}

/// What the ledger and the seal will say, if the second factor passes.
pub(crate) fn added_to(mut how: Authentication, is_typed: bool) -> Authentication {
    how.facts.amr.extend(is_typed.then(|| SignInFacts::CODE.to_owned()));
    how.facts.amr.push(SignInFacts::TWO_FACTORS.to_owned());
    how.detail += " With a second factor.";
    how
}

fn default_push_word() -> String {
    "push".to_owned()
}

/// A push may take a minute.
fn default_timeout() -> NonZeroU8 {
    const { NonZeroU8::new(70).unwrap() }
}

fn yes() -> bool {
    true
}
