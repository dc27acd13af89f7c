//! The proof of a session, which every page but the sign-in takes.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use gatepass_model::staff::StaffRole;
use gatepass_pages::{
    Fields, HostCookie, HttpError, Posted, Site, csrf, see_other,
    settings::Targets,
    widgets::{hidden, name},
    with_status,
};
use gatepass_proto::{
    Fault, Reason, in_session,
    registry::{CheckSessionRequest, CheckSessionResponse, ListTargetsRequest},
};
use gatepass_rpc::LeastRole;
use gatepass_secrets::token;
use maud::{Markup, html};

use crate::{App, return_to};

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
    /// They have come back to this page after a button that they pressed with no session.
    is_undone: bool,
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
                    is_undone: Fields::parse(parts.uri.query().unwrap_or("").as_bytes())
                        .has(return_to::UNDONE),
                })
            }
            Err(fault) if fault.reason == Reason::SessionEnded => {
                Err(return_to::remember(parts, see_other(&app.site.path("/sign-in"))))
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
        let header = html! {
            (navigation(site, section))
            (self.form(&site.path("/sign-out"), &html! { (name(&self.name)) " " span.badge #role { (self.role) } button type="submit" { "Sign out" } }))
        };
        let undone = html! { p.notice.warn role="alert" #undone { "Your session had ended, so nothing was done. You can try again now." } };
        site.wide(title, &header, &html! { @if self.is_undone { (undone) } (body) })
    }

    /// Returns `None` if the issuer cannot be asked. A page must not wait for it, or fail with it.
    pub async fn targets(&self) -> Option<Targets> {
        let mut gateways = self.app.gateways();
        let asked = tokio::time::timeout(
            Duration::from_secs(1),
            gateways.list_targets(self.request(ListTargetsRequest {})),
        );
        let found = asked.await.ok()?.ok()?.into_inner();
        Some(Targets {
            clusters: found.clusters.into_iter().collect(),
            resources: found.resources.into_iter().collect(),
        })
    }
}

pub fn navigation(site: &Site, section: &str) -> Markup {
    html! { nav aria-label="Sections" {
        @for (route, label) in NAVIGATION {
            a href=(site.path(route)) aria-current=[(route == section).then_some("page")] { (label) }
        }
    } }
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
                "This form is from an earlier session, so nothing was done. Reload its page and try again.",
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
