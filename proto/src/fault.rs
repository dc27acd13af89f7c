use std::{collections::HashMap, error::Error, time::Duration};

use gatepass_model::{
    Invalid, gateway::NotApproved, grant::GrantError, transaction::TransactionError,
};
use gatepass_secrets::password;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::Reason;

const DOMAIN: &str = "gatepass";
const OTHER: &str = "invalid_";
const MAX_OTHERS: usize = 16;

/// An error that keeps its type across gRPC. Code decides by `reason`; people read `message`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    pub reason: Reason,
    /// Safe to show to whoever made the request.
    pub message: String,
    pub field: Option<String>,
    pub retry_after: Option<Duration>,
    /// A form's other mistakes.
    pub others: Box<[Invalid]>,
}

impl Fault {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self {
            reason,
            message: message.into(),
            field: None,
            retry_after: None,
            others: Box::default(),
        }
    }

    /// Fails with every one of a form's mistakes, if it has any.
    pub fn unless_none(mut mistakes: Vec<Invalid>) -> Result<(), Self> {
        if mistakes.is_empty() {
            return Ok(());
        }
        let first = Self::from(mistakes.remove(0));
        Err(Self { others: mistakes.into(), ..first })
    }

    /// Each field that is wrong, and why.
    pub fn mistakes(&self) -> impl Iterator<Item = (&str, &str)> {
        let others = self.others.iter().map(|it| (&*it.field, &*it.message));
        self.field.as_deref().map(|field| (field, &*self.message)).into_iter().chain(others)
    }

    pub fn invalid(field: &str, message: impl Into<String>) -> Self {
        Self { field: Some(field.to_owned()), ..Self::new(Reason::InvalidField, message) }
    }

    pub fn rate_limited(message: impl Into<String>, retry_after_seconds: i64) -> Self {
        let retry_after = Some(Duration::from_secs(retry_after_seconds.max(1).unsigned_abs()));
        Self { retry_after, ..Self::new(Reason::RateLimited, message) }
    }

    /// Logs `cause`, and keeps it from the caller.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "internal error");
        Self::new(Reason::Unspecified, "Something went wrong on our side. Please try again.")
    }

    /// Logs `cause`, and keeps it from the caller.
    pub fn unavailable(cause: impl std::fmt::Display) -> Self {
        tracing::warn!(%cause, "a service is unavailable");
        Self::new(
            Reason::Unavailable,
            "The service is not available just now. Please try again in a moment.",
        )
    }

    fn code(&self) -> Code {
        match self.reason {
            Reason::Unspecified => Code::Internal,
            Reason::Unavailable
            | Reason::CaUnreachable
            | Reason::CaMisbehaved
            | Reason::DirectoryUnreachable
            | Reason::SecondFactorUnreachable
            | Reason::ProviderUnreachable => Code::Unavailable,
            Reason::Forbidden
            | Reason::UserSuspended
            | Reason::AccountExpired
            | Reason::ScopeMissing => Code::PermissionDenied,
            Reason::InvalidField | Reason::TimestampRefused => Code::InvalidArgument,
            Reason::NotFound | Reason::GatewayUnknown | Reason::TokenUnknown => Code::NotFound,
            Reason::RateLimited => Code::ResourceExhausted,
            Reason::WrongPassword
            | Reason::SessionEnded
            | Reason::GrantInvalid
            | Reason::IdentityRefused => Code::Unauthenticated,
            Reason::Conflict
            | Reason::GatewayNotApproved
            | Reason::NonceUsed
            | Reason::TokenExpired
            | Reason::TokenUsed
            | Reason::Denied
            | Reason::NotOffered
            | Reason::AttemptsExhausted => Code::FailedPrecondition,
        }
    }
}

impl From<password::Error> for Fault {
    fn from(error: password::Error) -> Self {
        match error {
            password::Error::Hashing(_) => Self::internal(error),
            _ => Self::invalid("password", error.to_string()),
        }
    }
}

impl From<Invalid> for Fault {
    fn from(Invalid { field, message }: Invalid) -> Self {
        Self::invalid(&field, message)
    }
}

impl From<NotApproved> for Fault {
    fn from(error: NotApproved) -> Self {
        Self::new(Reason::GatewayNotApproved, error.to_string())
    }
}

impl From<TransactionError> for Fault {
    fn from(error: TransactionError) -> Self {
        let reason = match error {
            TransactionError::Unknown | TransactionError::NotApproved => Reason::TokenUnknown,
            TransactionError::Expired => Reason::TokenExpired,
            TransactionError::Used => Reason::TokenUsed,
            TransactionError::Denied => Reason::Denied,
            TransactionError::Exhausted => Reason::AttemptsExhausted,
            TransactionError::Interrupted => Reason::Conflict,
            TransactionError::WrongOutcome => return Self::internal(error),
        };
        Self::new(reason, error.to_string())
    }
}

impl From<GrantError> for Fault {
    fn from(error: GrantError) -> Self {
        let reason = match error {
            GrantError::Wider(_) | GrantError::Useless | GrantError::Lacks(_) => {
                Reason::ScopeMissing
            }
            GrantError::MissingVerifier => Reason::InvalidField,
            _ => Reason::GrantInvalid,
        };
        Self::new(reason, error.to_string())
    }
}

impl Reason {
    /// For logs and metrics, such as `wrong_password`.
    pub fn label(self) -> String {
        match self {
            Self::Unspecified => "internal".to_owned(),
            reason => reason.as_str_name().trim_start_matches("REASON_").to_ascii_lowercase(),
        }
    }
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        let code = fault.code();
        // They travel in a header, which has little room.
        let others = fault
            .others
            .into_iter()
            .take(MAX_OTHERS)
            .map(|it| (format!("{OTHER}{}", it.field), it.message));
        let metadata: HashMap<_, _> = fault
            .field
            .map(|field| ("field".to_owned(), field))
            .into_iter()
            .chain(others)
            .collect();
        let mut details =
            ErrorDetails::with_error_info(fault.reason.as_str_name(), DOMAIN, metadata);
        if fault.retry_after.is_some() {
            details.set_retry_info(fault.retry_after);
        }
        Self::with_error_details(code, fault.message, details)
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        let details = status.get_error_details();
        let Some(info) = details.error_info().filter(|info| info.domain == DOMAIN) else {
            // No Gatepass service wrote this status, so the call never got its answer.
            let root = std::iter::successors(status.source(), |&error| error.source()).last();
            return Self::unavailable(
                root.map_or_else(|| status.message().to_owned(), ToString::to_string),
            );
        };
        Self {
            reason: Reason::from_str_name(&info.reason).unwrap_or_default(),
            message: status.message().to_owned(),
            field: info.metadata.get("field").cloned(),
            retry_after: details.retry_info().and_then(|retry| retry.retry_delay),
            others: (info.metadata.iter())
                .filter_map(|(key, message)| Some(Invalid::new(key.strip_prefix(OTHER)?, message)))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::issuer::{SignInRequest, sign_in_request};

    #[test]
    fn a_fault_crosses_grpc_whole() {
        for fault in [Fault::invalid("email", "No @."), Fault::rate_limited("Wait.", 90)] {
            assert_eq!(Fault::from(Status::from(fault.clone())), fault);
        }
    }

    #[test]
    fn a_foreign_status_is_not_shown_to_people() {
        let fault = Fault::from(Status::unknown("10.1.2.3 refused"));
        assert_eq!(fault.reason, Reason::Unavailable);
        assert!(!fault.message.contains("10.1.2.3"));
    }

    #[test]
    fn debug_output_holds_no_secret() {
        let password =
            sign_in_request::Password { username: "alice".into(), password: "hunter2".into() };
        let proof = Some(sign_in_request::Proof::Password(password));
        let request = SignInRequest { token: "hunter2".into(), proof, ..SignInRequest::default() };
        assert!(!format!("{request:?} {:?}", request.proof).contains("hunter2"));
    }
}
