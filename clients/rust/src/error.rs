use std::time::Duration;

pub(crate) const NO_REASON: &str = "It gave no reason. Check the URL.";
pub(crate) const NOT_APPROVED: &str = "The request was not approved.";

/// No error holds a token, a verifier or a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL, the key or the CA file cannot be used.
    #[error("{0}")]
    Config(String),
    /// The connection, TLS or the time-out.
    #[error("cannot reach the service")]
    Transport(#[source] reqwest::Error),
    /// The service said no.
    #[error("the service refused ({problem}): {advice}")]
    Refused {
        /// `oauth_problem`, or OAuth 2's `error`.
        problem: String,
        advice: String,
        /// Absent when the refusal came in the callback.
        status: Option<u16>,
        retry_after: Option<Duration>,
    },
    /// The callback belongs to another request, and may be forged.
    #[error("the callback does not belong to this request")]
    CallbackMismatch,
    #[error("the certificate is not for this request's key")]
    KeyMismatch,
    #[error("the service's answer makes no sense: {0}")]
    Protocol(String),
    #[error("the service's answer is too long")]
    TooLong,
    #[error("cannot make a key or a signature")]
    Crypto,
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    /// Returns the advice of a refusal, unless the service gave none and it is this library's.
    pub fn service_advice(&self) -> Option<&str> {
        let Self::Refused { advice, .. } = self else { return None };
        Some(&**advice).filter(|advice| ![NO_REASON, NOT_APPROVED].contains(advice))
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(error.without_url())
    }
}

impl From<aws_lc_rs::error::Unspecified> for Error {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self::Crypto
    }
}

impl From<rcgen::Error> for Error {
    fn from(_: rcgen::Error) -> Self {
        Self::Crypto
    }
}
