//! The cookie by which a user's own browser is known, so that a stranger's wrong guesses do not lock
//! it out. It signs nobody in.

use axum::{http::HeaderMap, response::Response};
use gatepass_model::time::DAY;
use gatepass_pages::HostCookie;
use gatepass_secrets::token;

/// People share browsers.
const MAX_USERS: usize = 5;

/// One for each user who has signed in with this browser, newest first.
pub struct BrowserProofs(pub Vec<String>);

impl BrowserProofs {
    pub fn read(headers: &HeaderMap) -> Self {
        let value = cookie().read(headers).unwrap_or_default();
        Self(
            value
                .split('.')
                .filter(|proof| token::is_secret(proof))
                .take(MAX_USERS)
                .map(str::to_owned)
                .collect(),
        )
    }

    pub fn remember(mut self, newest: &str, response: Response) -> Response {
        if !token::is_secret(newest) {
            return response;
        }
        self.0.retain(|proof| proof != newest);
        self.0.insert(0, newest.to_owned());
        self.0.truncate(MAX_USERS);
        cookie().set(response, &self.0.join("."), 365 * DAY)
    }
}

fn cookie() -> HostCookie {
    HostCookie::lax("gatepass-browser")
}
