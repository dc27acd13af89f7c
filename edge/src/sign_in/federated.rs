//! Sends the browser to an OpenID Connect provider, and takes it back. A cookie holds the pending
//! sign-in, so any replica can take the return, and only the browser that left can make it.

use std::net::IpAddr;

use axum::{Extension, extract::State, http::HeaderMap, response::Response};
use gatepass_model::{text, time::MINUTE};
use gatepass_pages::{ClientAddress, Fields, HostCookie, see_other};
use gatepass_proto::{
    Fault, Reason,
    issuer::{self as pb, federation_service_client::FederationServiceClient},
};
use gatepass_secrets::token;

use super::{
    again,
    page::{Page, dead_end},
};
use crate::{Edge, Shared};

pub async fn redirect_to_provider(
    edge: &Edge,
    provider: &str,
    token: &str,
) -> Result<Response, Fault> {
    let page = match Page::load(edge, token).await {
        Ok(page) => page,
        Err(dead_end) => return Ok(dead_end),
    };
    // The page secret is made here, so that whoever wrote the form cannot know it.
    let pending = PendingSignIn { provider, token, page_secret: &token::secret() };
    let state = pending.state();
    let request =
        pb::DepartRequest { trip: Some(pending.to_proto(edge, &page)), state: state.clone() };
    let url =
        FederationServiceClient::new(edge.issuer.clone()).depart(request).await?.into_inner().url;
    Ok(cookie(&state).set(see_other(&url), &pending.to_cookie(), 15 * MINUTE))
}

pub async fn provider_callback(
    State(edge): Shared,
    Extension(browser): ClientAddress,
    headers: HeaderMap,
    query: Fields,
) -> Response {
    let state = query.get("state");
    let value = cookie(state).read(&headers);
    let Some(pending) = value.as_deref().and_then(|value| PendingSignIn::from_cookie(value, state))
    else {
        let message = "This sign-in did not begin in this browser, has been used, or has taken more than 15 minutes.";
        return dead_end(&edge, &Fault::new(Reason::TokenUnknown, message), None);
    };
    let response = match confirm(&edge, browser, &pending, &query).await {
        Ok(page) => page,
        Err(fault) => again(&edge, pending.token, browser, &token::secret(), "", &fault).await,
    };
    cookie(state).clear(response)
}

async fn confirm(
    edge: &Edge,
    browser: IpAddr,
    pending: &PendingSignIn<'_>,
    query: &Fields,
) -> Result<Response, Fault> {
    if query.has("error") || !query.has("code") {
        // Anyone can write these words, so they are cut short for the log and kept off the page.
        tracing::warn!(
            provider = text::excerpt(pending.provider),
            error = text::excerpt(query.get("error")),
            description = text::excerpt(query.get("error_description")),
            "a provider did not sign a user in"
        );
        return Err(Fault::new(Reason::IdentityRefused, "The provider did not sign you in."));
    }
    let page = match Page::load(edge, pending.token).await {
        Ok(page) => page,
        Err(dead_end) => return Ok(dead_end),
    };
    let request = pb::ArriveRequest {
        trip: Some(pending.to_proto(edge, &page)),
        code: query.get("code").to_owned(),
        iss: query.get("iss").to_owned(),
    };
    let signed_in =
        FederationServiceClient::new(edge.issuer.clone()).arrive(request).await?.into_inner();
    Ok(page.confirmation(browser, pending.page_secret, pending.provider, &signed_in, None))
}

/// What the edge must remember while the browser is at the provider.
struct PendingSignIn<'a> {
    provider: &'a str,
    token: &'a str,
    page_secret: &'a str,
}

impl<'a> PendingSignIn<'a> {
    /// Gives nothing unless `state` was made from this very cookie.
    fn from_cookie(value: &'a str, state: &str) -> Option<Self> {
        let [provider, token, page_secret] =
            value.split('.').collect::<Vec<_>>().try_into().ok()?;
        let pending = Self { provider, token, page_secret };
        token::same(&pending.state(), state).then_some(pending)
    }

    fn to_cookie(&self) -> String {
        [self.provider, self.token, self.page_secret].join(".")
    }

    /// The provider sees `state`, and can learn nothing of the cookie from it.
    fn state(&self) -> String {
        token::derive(self.to_cookie(), &[b"state"])
    }

    fn to_proto(&self, edge: &Edge, page: &Page<'_>) -> pb::AuthenticationRequest {
        pb::AuthenticationRequest {
            provider: self.provider.to_owned(),
            token: self.token.to_owned(),
            page_secret: self.page_secret.to_owned(),
            return_url: edge.url.join("/federated").into(),
            freshness: Some(page.freshness().into()),
        }
    }
}

/// Each sign-in has its own cookie, so that two tabs do not disturb each other.
fn cookie(state: &str) -> HostCookie {
    HostCookie::lax(&format!("gatepass-trip-{state:.12}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_matches_only_the_cookie_that_it_was_made_from() {
        let pending = PendingSignIn { provider: "campus", token: "t", page_secret: "s" };
        let (cookie, state) = (pending.to_cookie(), pending.state());
        let back = PendingSignIn::from_cookie(&cookie, &state).unwrap();
        assert_eq!([back.provider, back.token, back.page_secret], ["campus", "t", "s"]);
        for other in ["other.t.s", "campus.u.s", "campus.t.x", "campus.t.s.", ""] {
            assert!(PendingSignIn::from_cookie(other, &state).is_none());
        }
        assert!(PendingSignIn::from_cookie(&cookie, "").is_none());
    }
}
