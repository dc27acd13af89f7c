//! The trip to an OpenID Connect provider and back. A cookie carries it, so any replica can take
//! the return, and only the browser that left can make it.

use axum::{extract::State, http::HeaderMap, response::Response};
use gatepass_model::time::MINUTE;
use gatepass_pages::{Fields, HostCookie, see_other};
use gatepass_proto::{
    Fault, Reason,
    issuer::{
        ArriveRequest, DepartRequest, Trip, federation_service_client::FederationServiceClient,
    },
};
use gatepass_secrets::token;

use super::{
    again,
    page::{Page, dead_end},
};
use crate::{Edge, Shared};

pub async fn depart(edge: &Edge, provider: &str, token: &str) -> Result<Response, Fault> {
    if let Err(dead_end) = Page::load(edge, token).await {
        return Ok(dead_end);
    }
    // Made here, so that whoever wrote the form cannot know it.
    let ticket = format!("{provider}.{token}.{}", token::secret());
    let state = state_of(&ticket);
    let request = DepartRequest { trip: trip(edge, &ticket), state: state.clone() };
    let url =
        FederationServiceClient::new(edge.issuer.clone()).depart(request).await?.into_inner().url;
    Ok(cookie(&state).set(see_other(&url), &ticket, 15 * MINUTE))
}

pub async fn arrive(State(edge): Shared, headers: HeaderMap, query: Fields) -> Response {
    let state = query.get("state");
    let ticket =
        cookie(state).read(&headers).filter(|ticket| token::same(&state_of(ticket), state));
    let Some(trip) = ticket.and_then(|ticket| trip(&edge, &ticket)) else {
        let message = "This sign-in did not begin in this browser, has been used, or has taken more than 15 minutes.";
        return dead_end(&edge, &Fault::new(Reason::TokenUnknown, message), None);
    };
    let response = match confirm(&edge, &trip, &query).await {
        Ok(page) => page,
        Err(fault) => again(&edge, &trip.token, &token::secret(), "", &fault).await,
    };
    cookie(state).clear(response)
}

async fn confirm(edge: &Edge, trip: &Trip, query: &Fields) -> Result<Response, Fault> {
    if !query.has("code") {
        return Err(Fault::new(Reason::IdentityRefused, "The provider did not sign you in."));
    }
    let request = ArriveRequest {
        trip: Some(trip.clone()),
        code: query.get("code").to_owned(),
        iss: query.get("iss").to_owned(),
    };
    let arrival =
        FederationServiceClient::new(edge.issuer.clone()).arrive(request).await?.into_inner();
    Ok(match Page::load(edge, &trip.token).await {
        Ok(page) => page.confirmation(
            &trip.page_secret,
            &trip.provider,
            &arrival.id_token,
            &arrival.username,
        ),
        Err(dead_end) => dead_end,
    })
}

fn trip(edge: &Edge, ticket: &str) -> Option<Trip> {
    let [provider, token, page_secret] =
        ticket.split('.').map(str::to_owned).collect::<Vec<_>>().try_into().ok()?;
    Some(Trip { provider, token, page_secret, return_url: edge.url.join("/federated").into() })
}

/// It tells the provider nothing of the ticket.
fn state_of(ticket: &str) -> String {
    token::derive(ticket, &[b"state"])
}

/// One for each trip, so that sign-ins in two tabs do not disturb each other.
fn cookie(state: &str) -> HostCookie {
    HostCookie::lax(&format!("gatepass-trip-{state:.12}"))
}
