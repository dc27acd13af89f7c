//! What checks a password.

use super::VerifiedUser;
use crate::{error::BackendError, sequence::Guess};

#[tonic::async_trait]
pub(crate) trait PasswordChecker: Send + Sync {
    async fn check(&self, guess: &Guess) -> Result<(), BackendError>;
}

impl VerifiedUser {
    pub async fn by_password(
        guess: &Guess,
        checker: &dyn PasswordChecker,
    ) -> Result<Self, BackendError> {
        checker.check(guess).await.map(|()| Self(guess.username().clone()))
    }
}
