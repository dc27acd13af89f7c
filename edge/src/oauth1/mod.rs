//! The three signed endpoints of OAuth 1.0a (paper §3).

mod getcert;
mod initiate;
mod problem;
mod token;
mod verify;

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use gatepass_oauth1::Parameters;
pub use getcert::getcert;
pub use initiate::initiate;
pub use problem::Problem;
pub use token::token;

/// One line with no newline: a PHP client pastes it into a URL.
fn form_reply(parameters: &Parameters) -> Response {
    ([(header::CONTENT_TYPE, "application/x-www-form-urlencoded")], parameters.to_form())
        .into_response()
}

/// The answer that carries a token, followed by the request's unknown parameters.
fn token_reply(token: &str, more: &[(&str, &str)], request: &Parameters) -> Response {
    // OA4MP's Java client needs the secret to be there. It plays no part in an RSA signature.
    let mut reply: Parameters =
        [("oauth_token", token), ("oauth_token_secret", "")].iter().chain(more).copied().collect();
    let known =
        |name: &[u8]| name.starts_with(b"oauth_") || name == b"certreq" || name == b"certlifetime";
    reply.append(request.iter().filter(|(name, _)| !known(name)).collect());
    form_reply(&reply)
}
