//! Signing in and out, and the proof of it that every other page takes.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use gatepass_model::time::{DAY, HOUR};
use gatepass_pages::{
    ClientAddress, Fields, HostCookie, HttpError, Posted, csrf, see_other,
    widgets::{credentials, hidden, name, notice},
    with_status,
};
use gatepass_proto::{
    Fault, Reason, in_session,
    registry::{
        CheckSessionRequest, CloseSessionRequest, OpenSessionRequest,
        staff_session_service_client::StaffSessionServiceClient,
    },
};
use gatepass_secrets::token;
use maud::{Markup, html};

use crate::App;

const NAVIGATION: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/queue", "Queue"),
    ("/gateways", "Gateways"),
    ("/ledger", "Ledger"),
    ("/users", "Users"),
];

/// A member of staff whose session the registry has just confirmed.
pub struct Staff {
    pub app: Arc<App>,
    pub session: String,
    name: String,
}

impl FromRequestParts<Arc<App>> for Staff {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Response> {
        let session = session_cookie()
            .read(&parts.headers)
            .filter(|session| token::is_secret(session))
            .unwrap_or_default();
        let mut sessions = StaffSessionServiceClient::new(app.registry.clone());
        match sessions
            .check_session(in_session(CheckSessionRequest {}, &session))
            .await
            .map_err(Fault::from)
        {
            Ok(owner) => Ok(Self { app: Arc::clone(app), session, name: owner.into_inner().name }),
            Err(fault) if fault.reason == Reason::SessionEnded => {
                Err(see_other(&app.site.path("/sign-in")))
            }
            Err(fault) => Err(Failed(fault).into_response()),
        }
    }
}

impl Staff {
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        in_session(message, &self.session)
    }

    /// A form that posts to `action`, with the token that [`Submitted`] demands.
    pub fn form(&self, action: &str, content: &Markup) -> Markup {
        html! { form method="post" action=(action) { (hidden("csrf", &csrf(&self.session))) (content) } }
    }

    /// `section` is the entry of the navigation to mark.
    pub fn page(&self, section: &str, title: &str, body: &Markup) -> Markup {
        let site = &self.app.site;
        let navigation = html! {
            nav aria-label="Sections" {
                @for (route, label) in NAVIGATION {
                    a href=(site.path(route)) aria-current=[(route == section).then_some("page")] { (label) }
                }
            }
            (self.form(&site.path("/sign-out"), &html! { (name(&self.name)) button type="submit" { "Sign out" } }))
        };
        site.wide(title, &navigation, body)
    }
}

/// A form from a signed-in member of staff, with that session's CSRF token.
pub struct Submitted(pub Staff, pub Fields);

impl FromRequest<Arc<App>> for Submitted {
    type Rejection = Response;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Response> {
        let (mut parts, body) = request.into_parts();
        let staff = Staff::from_request_parts(&mut parts, app).await?;
        let Posted(form) = Posted::from_request(Request::from_parts(parts, body), app).await?;
        if !token::same(form.get("csrf"), &csrf(&staff.session)) {
            return Err(HttpError::new(
                StatusCode::FORBIDDEN,
                "This form is from an earlier session. Reload its page and try again.",
            )
            .into_response());
        }
        Ok(Self(staff, form))
    }
}

/// A fault that leaves nothing of the page to show.
pub struct Failed(pub Fault);

impl<E: Into<Fault>> From<E> for Failed {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failed {
    fn into_response(self) -> Response {
        HttpError::new(with_status(&self.0, ()).status(), self.0.message).into_response()
    }
}

pub async fn form(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    sign_in_page(&app, &headers, "", None)
}

pub async fn sign_in(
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
        Ok(StaffSessionServiceClient::new(app.registry.clone())
            .open_session(request)
            .await?
            .into_inner()
            .session)
    };
    match open.await {
        Ok(session) => session_cookie().set(see_other(&app.site.path("/")), &session, 8 * HOUR),
        Err(fault) => {
            with_status(&fault, sign_in_page(&app, &headers, form.get("username"), Some(&fault)))
        }
    }
}

pub async fn sign_out(Submitted(staff, _): Submitted) -> Result<Response, Failed> {
    StaffSessionServiceClient::new(staff.app.registry.clone())
        .close_session(staff.request(CloseSessionRequest {}))
        .await?;
    Ok(session_cookie().clear(see_other(&staff.app.site.path("/sign-in"))))
}

fn sign_in_page(app: &App, headers: &HeaderMap, username: &str, fault: Option<&Fault>) -> Response {
    let visitor = visitor_cookie()
        .read(headers)
        .filter(|visitor| token::is_secret(visitor))
        .unwrap_or_else(token::secret);
    let page = app.site.card(
        "Staff sign-in",
        &html! {
            h1 { "Staff sign-in" }
            form method="post" action=(app.site.path("/sign-in")) {
                (hidden("csrf", &csrf(&visitor)))
                (notice(fault, &[]))
                (credentials(username, None))
                .actions { button.primary type="submit" { "Sign In" } }
            }
        },
    );
    visitor_cookie().set(page.into_response(), &visitor, DAY)
}

fn session_cookie() -> HostCookie {
    HostCookie::strict("gatepass-staff")
}

fn visitor_cookie() -> HostCookie {
    HostCookie::strict("gatepass-visitor")
}
