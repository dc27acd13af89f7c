//! Signing in, with a local account or as a user, and signing out.

use std::sync::Arc;

use axum::{
    Extension,
    extract::State,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use gatepass_model::time::{DAY, HOUR, MINUTE};
use gatepass_pages::{
    ClientAddress, Fields, HostCookie, Posted, csrf, see_other,
    widgets::{credentials, hidden, notice},
    with_status,
};
use gatepass_proto::{
    Fault, Reason,
    registry::{
        BeginUserSessionRequest, CloseSessionRequest, GetSignInWaysRequest, GetSignInWaysResponse,
        OpenSessionRequest, OpenUserSessionRequest,
    },
};
use gatepass_secrets::token;
use maud::html;

use crate::{
    App, return_to,
    session::{self, Failed, Submitted},
};

pub async fn form(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    page(&app, &headers, "", None).await
}

pub async fn with_password(
    State(app): State<Arc<App>>,
    Extension(address): ClientAddress,
    headers: HeaderMap,
    Posted(form): Posted,
) -> Response {
    let open = async {
        // Otherwise another site could sign the browser in to an account of its own choosing.
        if !visitor_cookie()
            .read(&headers)
            .is_some_and(|visitor| token::same(form.get("csrf"), &csrf(&visitor)))
        {
            return Err(Fault::new(
                Reason::Forbidden,
                "The form had expired, or cookies are off. Please try again.",
            ));
        }
        let request = OpenSessionRequest {
            name: form.get("username").to_owned(),
            password: form.get("password").to_owned(),
            address: address.to_string(),
        };
        Ok(app.sessions().open_session(request).await?.into_inner().session)
    };
    match open.await {
        Ok(session) => {
            let back = see_other(&return_to::read(&app, &headers).address);
            return_to::forget(session::cookie().set(back, &session, 8 * HOUR))
        }
        Err(fault) => {
            with_status(&fault, page(&app, &headers, form.get("username"), Some(&fault)).await)
        }
    }
}

pub async fn begin_as_user(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    // A second tab must not spoil the first one's sign-in.
    let verifier = verifier_cookie()
        .read(&headers)
        .filter(|it| token::is_secret(it))
        .unwrap_or_else(token::secret);
    let request = BeginUserSessionRequest { code_challenge: token::pkce_challenge(&verifier) };
    match app.sessions().begin_user_session(request).await.map_err(Fault::from) {
        Ok(answer) => {
            verifier_cookie().set(see_other(&answer.get_ref().url), &verifier, 15 * MINUTE)
        }
        Err(fault) => with_status(&fault, page(&app, &headers, "", Some(&fault)).await),
    }
}

/// PKCE ties the code to the browser that began, so no other site can sign this one in.
pub async fn finish_as_user(
    State(app): State<Arc<App>>,
    Extension(address): ClientAddress,
    headers: HeaderMap,
    query: Fields,
) -> Response {
    let open = async {
        let code_verifier = verifier_cookie().read(&headers).filter(|_| query.has("code"));
        let code_verifier = code_verifier.ok_or_else(|| {
            Fault::new(
                Reason::Forbidden,
                "That sign-in was denied, took too long, or began in another browser.",
            )
        })?;
        let request = OpenUserSessionRequest {
            code: query.get("code").to_owned(),
            code_verifier,
            address: address.to_string(),
        };
        Ok(app.sessions().open_user_session(request).await?.into_inner().session)
    };
    let response = match open.await {
        Ok(session) => {
            // After a redirect from another site, the browser would hold back the strict cookie.
            let home = return_to::read(&app, &headers).address;
            let page = app.site.card(
                "Signed in",
                &html! { h1 { "Signed in" } p { a href=(home) { "Go on to the staff pages" } } },
            );
            session::cookie().set(
                return_to::forget(
                    ([(header::REFRESH, format!("0; url={home}"))], page).into_response(),
                ),
                &session,
                8 * HOUR,
            )
        }
        Err(fault) => with_status(&fault, page(&app, &headers, "", Some(&fault)).await),
    };
    verifier_cookie().clear(response)
}

pub async fn sign_out(Submitted(staff, _): Submitted) -> Result<Response, Failed> {
    staff.app.sessions().close_session(staff.request(CloseSessionRequest {})).await?;
    Ok(session::cookie().clear(see_other(&staff.app.site.path("/sign-in"))))
}

async fn page(app: &App, headers: &HeaderMap, username: &str, fault: Option<&Fault>) -> Response {
    let visitor = visitor_cookie()
        .read(headers)
        .filter(|visitor| token::is_secret(visitor))
        .unwrap_or_else(token::secret);
    let ways = app.sessions().get_sign_in_ways(GetSignInWaysRequest {}).await;
    let GetSignInWaysResponse { local_accounts, as_users } = ways.map_or(
        GetSignInWaysResponse { local_accounts: true, as_users: false },
        tonic::Response::into_inner,
    );
    let page = app.site.card("Staff sign-in", &html! {
        h1 { "Staff sign-in" }
        @if return_to::read(app, headers).is_undone {
            p.notice.warn #undone { "Your session had ended, so nothing was done. Sign in to go back to the page." }
        }
        (notice(fault, &[]))
        @if as_users {
            .actions.stacked { a.button.primary href=(app.site.path("/sign-in/as-user")) { "Sign in with your " (app.site.name) " account" } }
            @if local_accounts { p.or.quiet { "or with a local account" } }
        }
        @if local_accounts {
            form method="post" action=(app.site.path("/sign-in")) {
                (hidden("csrf", &csrf(&visitor)))
                (credentials(username, None))
                .actions { button.primary[!as_users] type="submit" { "Sign In" } }
            }
        } @else if !as_users {
            p { "This site has turned local accounts off, and has no other way for staff to sign in." }
        }
    });
    visitor_cookie().set(page.into_response(), &visitor, DAY)
}

fn visitor_cookie() -> HostCookie {
    HostCookie::strict("gatepass-visitor")
}

fn verifier_cookie() -> HostCookie {
    HostCookie::lax("gatepass-staff-verifier")
}
