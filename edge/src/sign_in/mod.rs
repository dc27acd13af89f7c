//! `/authorize`: the one page on which a user signs in, for both protocols.

mod browser;
mod code;
mod computer;
mod federated;
mod page;
mod request;
mod resources;
mod terms;
mod whose;

use std::net::IpAddr;

use axum::{
    Extension,
    extract::State,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use browser::BrowserProofs;
pub use federated::provider_callback;
use gatepass_model::text;
use gatepass_pages::{ClientAddress, Fields, Posted, see_other, with_status};
use gatepass_proto::{
    Fault, Reason,
    issuer::{
        ArriveResponse, SignInRequest, SignInResponse,
        issuer_service_client::IssuerServiceClient,
        sign_in_request::{ChallengeAnswer, IdToken, Password, Proof},
    },
    transactions::{DenyRequest, Purpose},
};
use gatepass_secrets::token;
use page::Page;
pub use page::dead_end;
use request::{Described, check_open, describe};

use crate::{Edge, Shared, callback::with_parameters, session};

pub async fn show(
    State(edge): Shared,
    Extension(browser): ClientAddress,
    query: Fields,
) -> Response {
    let token = text::trim(query.get("oauth_token"));
    match Page::load(&edge, token).await {
        // Whoever made the request could type its code, and send somebody else this address.
        Ok(page) if page.is_for_device() => dead_end(
            &edge,
            &Fault::new(
                Reason::TokenUnknown,
                "To let a computer log in, you must type its code yourself.",
            ),
            None,
        ),
        Ok(page) => page.form(browser, &token::secret(), "", None),
        Err(dead_end) => dead_end,
    }
}

/// For a user who has just typed a computer's code.
pub async fn form_for_device(edge: &Edge, token: &str, browser: IpAddr) -> Response {
    Page::load(edge, token)
        .await
        .map_or_else(|dead_end| dead_end, |page| page.form(browser, &token::secret(), "", None))
}

pub async fn submit(
    State(edge): Shared,
    Extension(address): ClientAddress,
    headers: HeaderMap,
    query: Fields,
    Posted(form): Posted,
) -> Response {
    let token = text::trim(if form.has("oauth_token") { &form } else { &query }.get("oauth_token"));
    // Never from the query: the page's URL must not be enough to learn the verifier.
    let page_secret = Some(form.get("page_secret").to_owned())
        .filter(|secret| token::is_secret(secret))
        .unwrap_or_else(token::secret);
    let outcome = if form.has("deny") {
        deny(&edge, token, address.to_string()).await
    } else if form.has("depart") {
        federated::redirect_to_provider(&edge, form.get("depart"), token).await
    } else {
        let browser = BrowserProofs::read(&headers);
        let request = SignInRequest {
            browser_proofs: browser.0.clone(),
            token: token.to_owned(),
            page_secret: page_secret.clone(),
            address: address.to_string(),
            proof: Some(read_proof(&form)),
            code: form.get("code").to_owned(),
        };
        let answer = IssuerServiceClient::new(edge.issuer.clone()).sign_in(request).await;
        match answer.map(tonic::Response::into_inner).map_err(Fault::from) {
            Ok(SignInResponse { challenge: Some(challenge), .. }) => {
                let page = Page::load(&edge, token).await;
                Ok(page.map_or_else(
                    |dead_end| dead_end,
                    |page| page.challenge(address, &page_secret, &challenge),
                ))
            }
            answer => answer.map(|approval| {
                browser.remember(&approval.browser_proof, approved(&edge, token, &approval))
            }),
        }
    };
    match (outcome, read_proof(&form)) {
        (Ok(response), _) => response,
        // A mistyped code need not send the user back to their campus.
        (Err(fault), Proof::IdToken(IdToken { provider, id_token, sealed_access_token }))
            if is_about_the_code(&fault) =>
        {
            let signed_in = ArriveResponse {
                id_token,
                username: form.get("username").to_owned(),
                sealed_access_token,
                needs_code: true,
            };
            let show = |page: Page<'_>| {
                with_status(
                    &fault,
                    page.confirmation(address, &page_secret, &provider, &signed_in, Some(&fault)),
                )
            };
            Page::load(&edge, token).await.map_or_else(|dead_end| dead_end, show)
        }
        (Err(fault), _) => {
            again(&edge, token, address, &page_secret, form.get("username"), &fault).await
        }
    }
}

fn read_proof(form: &Fields) -> Proof {
    let field = |name| form.get(name).to_owned();
    if form.has("challenge") {
        Proof::Challenge(ChallengeAnswer {
            sealed: field("challenge"),
            password: field("password"),
        })
    } else if form.has("id_token") {
        let sealed_access_token = text::non_empty(field("sealed_access_token"));
        Proof::IdToken(IdToken {
            provider: field("provider"),
            id_token: field("id_token"),
            sealed_access_token,
        })
    } else {
        Proof::Password(Password { username: field("username"), password: field("password") })
    }
}

fn is_about_the_code(fault: &Fault) -> bool {
    matches!(fault.reason, Reason::WrongPassword | Reason::SecondFactorUnreachable)
        || fault.field.as_deref() == Some("code")
}

/// Where the sign-in for a transaction is.
pub fn redirect(edge: &Edge, token: &str) -> Response {
    see_other(&with_parameters(edge.url.join("/authorize").as_str(), &[("oauth_token", token)]))
}

/// The form once more, with what went wrong, if the transaction is still of use.
async fn again(
    edge: &Edge,
    token: &str,
    browser: IpAddr,
    page_secret: &str,
    username: &str,
    fault: &Fault,
) -> Response {
    match Page::load_after(edge, token, Some(fault)).await {
        Ok(page) => with_status(fault, page.form(browser, page_secret, username, Some(fault))),
        Err(dead_end) => dead_end,
    }
}

fn approved(edge: &Edge, token: &str, approval: &SignInResponse) -> Response {
    let SignInResponse { callback, verifier, .. } = approval;
    match approval.purpose() {
        Purpose::Oauth2 => see_other(&with_parameters(callback, &[("code", verifier)])),
        Purpose::Device => computer::approved(edge).into_response(),
        Purpose::Account => session::start(&edge.account_url().unwrap_or_default(), verifier),
        Purpose::Oauth1 | Purpose::Unspecified => see_other(&with_parameters(
            callback,
            &[("oauth_token", token), ("oauth_verifier", verifier)],
        )),
    }
}

async fn deny(edge: &Edge, token: &str, address: String) -> Result<Response, Fault> {
    let Described { request, client, .. } = describe(edge, token).await?;
    let client = client.ok_or_else(|| Fault::invalid("deny", "There is no request to deny."))?;
    client.check_approved()?;
    edge.flow().deny(DenyRequest { token: token.to_owned(), address }).await?;
    Ok(match request.purpose.callback() {
        Some(callback) if Purpose::from(&request.purpose) == Purpose::Oauth2 => {
            see_other(&with_parameters(callback, &[("error", "access_denied")]))
        }
        // Old gateways crash on a callback that has no verifier.
        _ => page::denied(edge, client.gateway()).into_response(),
    })
}
