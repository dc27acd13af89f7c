//! The cookie that keeps a user signed in to their own page. It opens nothing else, since a
//! credential always needs its own sign-in.

use axum::response::Response;
use gatepass_model::transaction;
use gatepass_pages::{HostCookie, see_other};

pub fn cookie() -> HostCookie {
    HostCookie::strict("gatepass-account")
}

/// Sends a user who has just signed in to their page.
pub fn start(account_url: &str, session: &str) -> Response {
    cookie().set(see_other(account_url), session, transaction::LIFE)
}
