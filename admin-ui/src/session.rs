//! The proof of a session, which every page but the sign-in takes.

use std::sync::Arc;

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use gatepass_model::staff::StaffRole;
use gatepass_pages::{
    Fields, HostCookie, HttpError, Posted, csrf, see_other,
    widgets::{hidden, name},
    with_status,
};
use gatepass_proto::{
    Fault, Reason, in_session,
    registry::{CheckSessionRequest, CheckSessionResponse},
};
use gatepass_rpc::LeastRole;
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
    role: StaffRole,
}

impl FromRequestParts<Arc<App>> for Staff {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Response> {
        let session = cookie().read(&parts.headers).unwrap_or_default();
        match app
            .sessions()
            .check_session(in_session(CheckSessionRequest {}, &session))
            .await
            .map_err(Fault::from)
        {
            Ok(owner) => {
                let CheckSessionResponse { name, role } = owner.into_inner();
                // A registry of an earlier release has no roles.
                Ok(Self {
                    app: Arc::clone(app),
                    session,
                    name,
                    role: role.parse().unwrap_or(StaffRole::Admin),
                })
            }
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

    /// It only says what to offer, since the service checks again. `method` is as `AlertService/ListAlerts`.
    pub fn may(&self, method: &str) -> bool {
        LeastRole::of(&format!("registry.v1.{method}")).admit(self.role).is_ok()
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
            (self.form(&site.path("/sign-out"), &html! { (name(&self.name)) " " span.badge #role { (self.role) } button type="submit" { "Sign out" } }))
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

pub fn cookie() -> HostCookie {
    HostCookie::strict("gatepass-staff")
}
