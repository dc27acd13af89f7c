//! Why a back end accepted no password or gave no certificate, and how much of that the user is told.

use gatepass_proto::{Fault, Reason};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BackendError {
    /// The password is wrong, or there is no such user.
    #[error("the name or password is wrong")]
    WrongPassword,
    #[error(transparent)]
    Expired(Expired),
    /// A server says this only after it has accepted the password.
    #[error("the account may not sign in from this host, or at this hour")]
    Restricted,
    /// The CA will not issue for this one account on the issuer's word.
    #[error("it will not issue without a password: {0}")]
    Declined(String),
    #[error("the grant is in its last minute")]
    TooLate,
    /// A password was sent and the answer never came. The server may have acted on it.
    #[error("{0}")]
    Unanswered(String),
    #[error("{0}")]
    Unreachable(String),
    /// The server broke the protocol, could not sign, or returned a bad chain.
    #[error("{0}")]
    Misbehaved(String),
    /// The server said that its own set-up, or a service behind it, has failed.
    #[error("it cannot check accounts: {0}")]
    SiteFault(String),
    /// No directory server gave an answer that can be used.
    #[error("{0}")]
    Directory(String),
    #[error(transparent)]
    RetrieverRefused(RetrieverRefusal),
}

/// A server says these only after it has accepted the password, so they are safe to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Expired {
    #[error("the password has expired")]
    Password,
    #[error("the account has expired")]
    Account,
    #[error("the stored credential has expired or is locked")]
    Credential,
}

/// Why a MyProxy server will issue for nobody without a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RetrieverRefusal {
    #[error("it has `pam required`, so it wants a password even from the retriever")]
    PamRequired,
    #[error("it does not list the retriever in `trusted_retrievers`")]
    NotTrusted,
}

impl BackendError {
    /// Whether the server is surely at fault, so that another may be asked. In any other case, a
    /// second try could lock the account, use up a one-time code or prompt the user's phone again.
    pub(crate) fn is_server_fault(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(_)
                | Self::Misbehaved(_)
                | Self::SiteFault(_)
                | Self::RetrieverRefused(_)
        )
    }

    /// Whether a server may have judged the password, though this is no failed sign-in.
    pub(crate) fn is_uncounted_guess(&self) -> bool {
        matches!(
            self,
            Self::SiteFault(_)
                | Self::Unanswered(_)
                | Self::Directory(_)
                | Self::Expired(_)
                | Self::Restricted
        )
    }
}

impl From<BackendError> for Fault {
    fn from(error: BackendError) -> Self {
        let (reason, message) = match &error {
            BackendError::WrongPassword => {
                (Reason::WrongPassword, "The user name or password is not right.")
            }
            BackendError::Expired(what) => (
                Reason::AccountExpired,
                match what {
                    Expired::Password => {
                        "Your password has expired. Change it, and then sign in again."
                    }
                    Expired::Account => {
                        "Your account has expired. Please contact this site's support."
                    }
                    Expired::Credential => {
                        "Your stored credential has expired or is locked. Store a new one, or contact this site's support."
                    }
                },
            ),
            BackendError::Restricted => (
                Reason::AccountExpired,
                "The directory does not let your account sign in from this service, or at this hour. Please contact this site's support.",
            ),
            BackendError::TooLate => (
                Reason::GrantInvalid,
                "This grant has expired. The user must approve a new request.",
            ),
            BackendError::Declined(_) => {
                tracing::warn!(%error, "the CA declined");
                (
                    Reason::NotOffered,
                    "The certificate authority will not issue for this account. It may not exist there: ask this site's support.",
                )
            }
            BackendError::Unreachable(_) => (
                Reason::CaUnreachable,
                "The certificate authority is not answering. Please try again in a moment.",
            ),
            BackendError::Unanswered(_) => (
                Reason::CaUnreachable,
                "The certificate authority is not answering, or a second factor was not approved in time. Please try again.",
            ),
            BackendError::SiteFault(_) => (
                Reason::CaMisbehaved,
                "This site cannot check accounts just now. The fault is the site's, not yours. Please try again later.",
            ),
            BackendError::Directory(_) => (
                Reason::DirectoryUnreachable,
                "This site cannot reach its directory of users just now. The fault is the site's, not yours. Please try again later.",
            ),
            BackendError::RetrieverRefused(_) => (
                Reason::CaMisbehaved,
                "A fault in this site's set-up keeps its certificate authority from issuing. Please try again later.",
            ),
            BackendError::Misbehaved(_) => (
                Reason::CaMisbehaved,
                "The certificate authority is not working properly. Please try again in a moment.",
            ),
        };
        Self::new(reason, message)
    }
}
