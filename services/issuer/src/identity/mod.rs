//! Who is this? Each way to prove it ends in a [`VerifiedUser`].

mod accounts;
mod challenge;
mod federation;
mod password;
mod unjudged;

pub use accounts::Accounts;
pub(crate) use accounts::AccountsFile;
pub(crate) use challenge::Challenged;
pub use federation::Providers;
pub(crate) use federation::{AuthenticationRequest, Provider, ProviderTokens};
use gatepass_model::Username;
pub(crate) use password::{PasswordChecker, Passwords};
pub(crate) use unjudged::UnjudgedPasswords;

use crate::{directory::Entry, policy::GoodStanding, seals::CheckedGrant, sequence::Guess};

/// A user whose password, ID token or access token has been checked. Nothing else unlocks the
/// credential for which MyProxy accepts any password.
#[derive(Clone)]
pub(crate) struct VerifiedUser(Username);

impl VerifiedUser {
    /// The same user, in the spelling of their entry. Anyone else's entry changes nothing.
    pub fn spelt_as_in(mut self, entry: &Entry) -> Self {
        if let Some(account) = entry.account().filter(|_| entry.is_called(&self.0)) {
            self.0 = account;
        }
        self
    }

    pub fn name(&self) -> &Username {
        &self.0
    }

    #[cfg(test)]
    pub fn for_tests(name: &str) -> Self {
        Self(name.parse().unwrap())
    }
}

impl From<&GoodStanding<CheckedGrant>> for VerifiedUser {
    fn from(standing: &GoodStanding<CheckedGrant>) -> Self {
        Self(standing.account().name().clone())
    }
}

/// The two grounds on which a CA is asked for a user's certificate.
#[derive(Clone)]
pub(crate) enum Proof {
    /// Nobody has checked it yet.
    Password(Guess),
    Verified(VerifiedUser),
}

impl Proof {
    pub fn username(&self) -> &Username {
        match self {
            Self::Password(guess) => guess.username(),
            Self::Verified(user) => user.name(),
        }
    }
}
