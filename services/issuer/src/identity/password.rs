//! What checks a password.

use std::sync::Arc;

use tokio::time::Instant;

use super::{VerifiedUser, unjudged::UnjudgedPasswords};
use crate::{error::BackendError, sequence::Guess};

#[tonic::async_trait]
pub(crate) trait PasswordChecker: Send + Sync {
    async fn check(&self, guess: &Guess) -> Result<(), BackendError>;
}

/// The site's checker, behind the limit on passwords that get no verdict.
pub(crate) struct Passwords {
    checker: Arc<dyn PasswordChecker>,
    unjudged: UnjudgedPasswords,
}

impl Passwords {
    pub fn new(checker: Arc<dyn PasswordChecker>) -> Self {
        Self { checker, unjudged: UnjudgedPasswords::new(Instant::now()) }
    }

    pub async fn check(&self, guess: &Guess) -> Result<(), BackendError> {
        self.within_limit(guess, self.checker.check(guess)).await
    }

    /// Runs an exchange that sends the password to a server.
    pub async fn within_limit<T>(
        &self,
        guess: &Guess,
        exchange: impl Future<Output = Result<T, BackendError>>,
    ) -> Result<T, BackendError> {
        if !self.unjudged.has_room(guess.username(), Instant::now()) {
            let why = "too many passwords for one name have had no verdict";
            tracing::warn!(why, "a password was not sent to be checked");
            return Err(BackendError::SiteFault(why.to_owned()));
        }
        let result = exchange.await;
        if result.as_ref().is_err_and(BackendError::is_uncounted_guess) {
            self.unjudged.count(guess.username(), Instant::now());
        }
        result
    }
}

impl VerifiedUser {
    pub async fn by_password(guess: &Guess, passwords: &Passwords) -> Result<Self, BackendError> {
        passwords.check(guess).await.map(|()| Self(guess.username().clone()))
    }
}
