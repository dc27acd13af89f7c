//! The page that a member of staff was on when they were found to have no session.

use axum::{
    http::{HeaderMap, Method, request::Parts},
    response::Response,
};
use gatepass_model::time::HOUR;
use gatepass_pages::{Fields, HostCookie};
use url::form_urlencoded::Serializer;

use crate::App;

/// No other address is ever gone to, whatever the cookie says.
const PAGES: [&str; 5] = ["queue", "gateways", "gateway", "ledger", "users"];
/// A page that has this in its query says that nothing was done.
pub const UNDONE: &str = "undone";

pub struct ReturnTo {
    pub address: String,
    /// They had pressed a button.
    pub is_undone: bool,
}

/// Notes the request's page in the answer that sends them to sign in.
pub fn remember(request: &Parts, response: Response) -> Response {
    let (page, query) =
        (request.uri.path().rsplit('/').next().unwrap_or(""), request.uri.query().unwrap_or(""));
    let is_undone = request.method == Method::POST
        || Fields::parse(query.as_bytes()).has("confirm")
        || page == "dismiss";
    let undone = if is_undone && page != "sign-out" { "1" } else { "" };
    let query = if query.len() < 1000 { query } else { "" };
    let value = Serializer::new(String::new())
        .extend_pairs([("page", page), ("query", query), (UNDONE, undone)])
        .finish();
    cookie().set(response, &value, HOUR)
}

pub fn read(app: &App, headers: &HeaderMap) -> ReturnTo {
    let kept = Fields::parse(cookie().read(headers).unwrap_or_default().as_bytes());
    let (page, query) = match kept.get("page") {
        page if PAGES.contains(&page) => (page, kept.get("query")),
        _ => ("", ""),
    };
    let pairs: Vec<_> = url::form_urlencoded::parse(query.as_bytes()).collect();
    // News of an earlier action would be taken for this one's.
    let pairs = pairs
        .iter()
        .map(|(name, value)| (&**name, &**value))
        .filter(|(name, _)| ![UNDONE, "done"].contains(name));
    let pairs: Vec<_> = pairs.chain([(UNDONE, kept.get(UNDONE))]).collect();
    ReturnTo { address: app.link(&format!("/{page}"), &pairs), is_undone: kept.has(UNDONE) }
}

pub fn forget(response: Response) -> Response {
    cookie().clear(response)
}

/// It must come back with a member of staff who signs in on the edge.
fn cookie() -> HostCookie {
    HostCookie::lax("gatepass-staff-return")
}
