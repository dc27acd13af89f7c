//! Who is this? Each way to prove it ends in a [`VerifiedUser`].

mod accounts;
mod federation;
mod password;

pub use accounts::Accounts;
pub(crate) use accounts::AccountsFile;
pub use federation::Providers;
pub(crate) use federation::{AuthenticationRequest, Provider, ProviderTokens};
use gatepass_model::Username;
pub(crate) use password::{Guess, Password, PasswordChecker, try_wrong_password};

use crate::{policy::GoodStanding, seals::CheckedGrant};

/// A user whose password, ID token or access token has been checked. Nothing else gets a signer to
/// sign, or unlocks the credential for which MyProxy accepts any password.
#[derive(Clone)]
pub(crate) struct VerifiedUser(Username);

impl VerifiedUser {
    /// `standing` must be that of the grant's user.
    pub fn by_grant(_: &CheckedGrant, standing: &GoodStanding) -> Self {
        Self(standing.account().clone())
    }

    #[cfg(test)]
    pub fn for_tests(name: &str) -> Self {
        Self(name.parse().unwrap())
    }

    /// `name` must be the directory's own spelling of this user's name.
    pub fn respelled(mut self, name: Username) -> Self {
        self.0 = name;
        self
    }

    pub fn name(&self) -> &Username {
        &self.0
    }
}

/// The two grounds on which a CA is asked for a user's certificate.
#[derive(Clone, Copy)]
pub(crate) enum Proof<'a> {
    /// Nobody has checked it yet.
    Password(Guess<'a>),
    Verified(&'a VerifiedUser),
}
