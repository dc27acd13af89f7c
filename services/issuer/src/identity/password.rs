//! Passwords. One can be read only through a [`Guess`], and a guess needs an open attempt. So no
//! way to check a password can get round the limits on guesses.

use gatepass_model::{Invalid, Username};
use gatepass_secrets::{password::MAX_BYTES, token};
use secrecy::{ExposeSecret, SecretString};

use super::VerifiedUser;
use crate::{BackendError, sequence::OpenAttempt};

#[tonic::async_trait]
pub trait PasswordChecker: Send + Sync {
    async fn check(&self, guess: Guess<'_>) -> Result<(), BackendError>;
}

/// It is never empty, and it cannot add a line to a MyProxy request.
pub struct Password(SecretString);

impl TryFrom<String> for Password {
    type Error = Invalid;

    /// It is never trimmed.
    fn try_from(typed: String) -> Result<Self, Invalid> {
        let secret = SecretString::from(typed);
        let problem = match secret.expose_secret() {
            "" => "Enter your password.",
            long if long.len() > MAX_BYTES => "A password can have at most 1023 bytes.",
            odd if odd.contains(char::is_control) => {
                "A password cannot hold a line break or another control character."
            }
            _ => return Ok(Self(secret)),
        };
        Err(Invalid::new("password", problem))
    }
}

/// A password, with the name against which the transactions service is counting it.
#[derive(Clone, Copy)]
pub struct Guess<'a> {
    username: &'a Username,
    password: &'a Password,
}

impl<'a> Guess<'a> {
    pub fn new(password: &'a Password, attempt: &'a OpenAttempt) -> Self {
        Self { username: attempt.username(), password }
    }

    pub fn username(self) -> &'a Username {
        self.username
    }

    pub fn secret(self) -> &'a SecretString {
        &self.password.0
    }

    pub async fn verify(self, checker: &dyn PasswordChecker) -> Result<VerifiedUser, BackendError> {
        checker.check(self).await.map(|()| VerifiedUser(self.username.clone()))
    }
}

/// This guess is not counted, since nobody can choose its password.
pub async fn try_wrong_password(
    checker: &dyn PasswordChecker,
    username: Username,
) -> Result<(), BackendError> {
    checker.check(Guess { username: &username, password: &Password(token::secret().into()) }).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_kept_as_typed_unless_it_is_empty_long_or_has_a_control_character() {
        for good in [" spaces ", &"a".repeat(1023)] {
            assert_eq!(Password::try_from(good.to_owned()).unwrap().0.expose_secret(), good);
        }
        for bad in ["", "a\nLIFETIME=1", "a\0", &"a".repeat(1024)] {
            assert!(Password::try_from(bad.to_owned()).is_err());
        }
    }
}
