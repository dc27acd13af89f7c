//! Refusals, as RFC 6749 §5.2 and RFC 6750 §3.1 word them.

use std::time::Duration;

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use gatepass_model::Invalid;
use gatepass_pages::HttpError;
use gatepass_proto::{Fault, Reason};
use serde_json::json;

pub struct Error {
    status: StatusCode,
    pub code: &'static str,
    description: String,
    retry_after: Option<Duration>,
}

impl Error {
    pub fn new(code: &'static str, description: impl Into<String>) -> Self {
        let status = match code {
            "invalid_client" | "invalid_token" => StatusCode::UNAUTHORIZED,
            "insufficient_scope" | "access_denied" => StatusCode::FORBIDDEN,
            "temporarily_unavailable" => StatusCode::SERVICE_UNAVAILABLE,
            "server_error" => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Self { status, code, description: description.into(), retry_after: None }
    }

    pub fn request(description: impl Into<String>) -> Self {
        Self::new("invalid_request", description)
    }

    pub fn client(description: impl Into<String>) -> Self {
        Self::new("invalid_client", description)
    }

    pub fn post_only() -> Self {
        let description = "Use POST. Staff can allow GET for a gateway that has no other way.";
        Self { status: StatusCode::METHOD_NOT_ALLOWED, ..Self::request(description) }
    }

    /// RFC 6749 §5.2 has every refusal of a grant answered with 400.
    pub fn at_token_endpoint(self) -> Self {
        Self { status: StatusCode::BAD_REQUEST, ..self }
    }

    /// At an endpoint that takes an access token, two refusals have other names.
    pub fn bearer(status: tonic::Status) -> Self {
        let fault = Fault::from(status);
        match fault.reason {
            Reason::GrantInvalid => Self::new("invalid_token", fault.message),
            Reason::ScopeMissing => Self::new("insufficient_scope", fault.message),
            _ => fault.into(),
        }
    }

    /// RFC 6749 §5.2 allows only printable ASCII, without `"` and `\`.
    pub fn description(&self) -> String {
        self.description
            .chars()
            .filter(|c| (' '..='~').contains(c) && !"\"\\".contains(*c))
            .collect()
    }
}

impl From<Fault> for Error {
    fn from(Fault { reason, message, retry_after, .. }: Fault) -> Self {
        let code = match reason {
            Reason::InvalidField | Reason::NotFound | Reason::Conflict => "invalid_request",
            Reason::GatewayUnknown
            | Reason::GatewayNotApproved
            | Reason::NonceUsed
            | Reason::TimestampRefused => "invalid_client",
            Reason::GrantInvalid
            | Reason::TokenUnknown
            | Reason::TokenExpired
            | Reason::TokenUsed => "invalid_grant",
            Reason::ScopeMissing => "invalid_scope",
            Reason::NotOffered
            | Reason::UserSuspended
            | Reason::AccountExpired
            | Reason::Denied
            | Reason::AttemptsExhausted
            | Reason::WrongPassword
            | Reason::IdentityRefused
            | Reason::SessionEnded => "access_denied",
            Reason::Unavailable
            | Reason::RateLimited
            | Reason::CaUnreachable
            | Reason::CaMisbehaved
            | Reason::DirectoryUnreachable
            | Reason::SecondFactorUnreachable
            | Reason::ProviderUnreachable => "temporarily_unavailable",
            Reason::Unspecified | Reason::Forbidden => "server_error",
        };
        let error = Self { retry_after, ..Self::new(code, message) };
        match reason {
            Reason::RateLimited => Self { status: StatusCode::TOO_MANY_REQUESTS, ..error },
            _ => error,
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Fault::from(invalid).into()
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        Fault::from(status).into()
    }
}

impl From<&HttpError> for Error {
    fn from(HttpError { status, message }: &HttpError) -> Self {
        let code =
            if status.is_server_error() { "temporarily_unavailable" } else { "invalid_request" };
        Self { status: *status, ..Self::new(code, message) }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        tracing::info!(problem = self.code, "a gateway's request was refused");
        let challenge = match self.code {
            "invalid_client" => Some("Basic realm=\"gatepass\"".to_owned()),
            "invalid_token" | "insufficient_scope" => {
                Some(format!("Bearer error=\"{}\"", self.code))
            }
            _ => None,
        };
        let challenge = challenge.map(|value| [(header::WWW_AUTHENTICATE, value)]);
        let retry_after = self.retry_after.map(|wait| [(header::RETRY_AFTER, wait.as_secs())]);
        let body = json!({ "error": self.code, "error_description": self.description() });
        (self.status, challenge, retry_after, super::json_reply(&body)).into_response()
    }
}
