//! Refusals, in the words of the OAuth Problem Reporting extension.

use std::time::Duration;

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use gatepass_model::Invalid;
use gatepass_pages::HttpError;
use gatepass_proto::{Fault, Reason};
use gatepass_telemetry::request;

pub struct Problem {
    status: StatusCode,
    name: &'static str,
    advice: String,
    retry_after: Option<Duration>,
}

impl Problem {
    /// RFC 5849 §3.2: 400 for a request that is malformed.
    pub fn bad(name: &'static str, advice: impl Into<String>) -> Self {
        Self { status: StatusCode::BAD_REQUEST, name, advice: advice.into(), retry_after: None }
    }

    /// RFC 5849 §3.2: 401 for credentials, a signature or a nonce that do not work.
    pub fn unauthorized(name: &'static str, advice: impl Into<String>) -> Self {
        Self { status: StatusCode::UNAUTHORIZED, ..Self::bad(name, advice) }
    }

    pub fn rejected(advice: impl Into<String>) -> Self {
        Self::bad("parameter_rejected", advice)
    }
}

impl From<Fault> for Problem {
    fn from(Fault { reason, message, retry_after, .. }: Fault) -> Self {
        let name = match reason {
            Reason::InvalidField => return Self::rejected(message),
            Reason::RateLimited => {
                return Self {
                    status: StatusCode::TOO_MANY_REQUESTS,
                    retry_after,
                    ..Self::bad("rate_limited", message)
                };
            }
            Reason::GatewayUnknown => "consumer_key_unknown",
            Reason::GatewayNotApproved => "consumer_key_refused",
            Reason::NonceUsed => "nonce_used",
            Reason::TimestampRefused => "timestamp_refused",
            Reason::TokenUnknown => "token_rejected",
            Reason::TokenExpired => "token_expired",
            Reason::TokenUsed => "token_used",
            Reason::Denied
            | Reason::AttemptsExhausted
            | Reason::UserSuspended
            | Reason::AccountExpired => "permission_denied",
            // The gateway can mend none of these, and its steps cause only the first two.
            Reason::Unspecified
            | Reason::Unavailable
            | Reason::Forbidden
            | Reason::NotFound
            | Reason::Conflict
            | Reason::WrongPassword
            | Reason::CaUnreachable
            | Reason::CaMisbehaved
            | Reason::SessionEnded
            | Reason::GrantInvalid
            | Reason::ScopeMissing
            | Reason::IdentityRefused
            | Reason::DirectoryUnreachable
            | Reason::SecondFactorUnreachable
            | Reason::ProviderUnreachable
            | Reason::NotOffered => {
                let advice = format!("{message} Request id {}.", request::id());
                return Self {
                    status: StatusCode::SERVICE_UNAVAILABLE,
                    ..Self::bad("service_unavailable", advice)
                };
            }
        };
        Self::unauthorized(name, message)
    }
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        Fault::from(invalid).into()
    }
}

impl From<tonic::Status> for Problem {
    fn from(status: tonic::Status) -> Self {
        Fault::from(status).into()
    }
}

impl From<&HttpError> for Problem {
    fn from(HttpError { status, message }: &HttpError) -> Self {
        let name =
            if status.is_server_error() { "service_unavailable" } else { "parameter_rejected" };
        Self { status: *status, ..Self::bad(name, message) }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        tracing::info!(problem = self.name, "a gateway's request was refused");
        let body = [("oauth_problem", self.name), ("oauth_problem_advice", &self.advice)];
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "OAuth realm=\"gatepass\"")]);
        let retry_after = self.retry_after.map(|wait| [(header::RETRY_AFTER, wait.as_secs())]);
        (self.status, challenge, retry_after, super::form_reply(&body.into_iter().collect()))
            .into_response()
    }
}
