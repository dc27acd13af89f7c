//! What every HTTP request passes through: limits on the way in, headers on the way out.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use axum::{
    Extension, Router,
    body::{Body, HttpBody},
    extract::{MatchedPath, Request, State},
    http::{HeaderName, HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use gatepass_config::{Identity, PublicUrl};
use gatepass_proto::{Fault, Reason};
use gatepass_server::{Component, Peer, Readiness, TrustedProxies};
use gatepass_telemetry::request::{self, Observed, Outcome};
use gatepass_tls as tls;
use parking_lot::Mutex;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde::Deserialize;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

const MAX_URL: usize = 32 * 1024;
const MAX_BODY: usize = 64 * 1024;
pub const MAX_PARAMETERS: usize = 100;
const MAX_IN_FLIGHT: usize = 2048;
const SLOW_BODY: Duration = Duration::from_secs(10);

macro_rules! policy {
    ($form_action:literal) => {
        concat!("default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action ", $form_action)
    };
}

const HEADERS: [(HeaderName, &str); 6] = [
    (header::CONTENT_SECURITY_POLICY, policy!("'self'")),
    (header::X_FRAME_OPTIONS, "DENY"),
    (header::STRICT_TRANSPORT_SECURITY, "max-age=31536000"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
];

/// `[edge]` and `[admin_ui]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebConfig {
    pub listen: SocketAddr,
    /// The identity with which it calls the services.
    pub identity: Identity,
    pub public_url: PublicUrl,
    /// The path at which requests arrive, if a proxy changes the public one.
    pub path: Option<String>,
    /// Without it, a proxy must end TLS.
    pub tls: Option<Identity>,
    #[serde(default)]
    pub trusted_proxies: TrustedProxies,
}

impl WebConfig {
    /// Returns the path with no final slash, so it is empty at the root.
    pub fn local_path(&self) -> Result<&str> {
        let path =
            self.path.as_deref().map_or(self.public_url.path(), |path| path.trim_end_matches('/'));
        let plain = path.bytes().all(|byte| byte.is_ascii_graphic() && !b"{}?#".contains(&byte));
        ensure!(
            plain && (path.is_empty() || path.starts_with('/')),
            "`path` must be a URL's path, such as /oauth"
        );
        Ok(path)
    }

    /// `explain` words each [`HttpError`] as the route in question would.
    pub fn serve(
        &self,
        name: &'static str,
        router: Router,
        readiness: Readiness,
        explain: impl Fn(&str, &HttpError) -> Response + Send + Sync + 'static,
    ) -> Result<Component> {
        ensure!(
            self.tls.is_some() || !self.trusted_proxies.is_empty(),
            "{name} needs `tls`, or `trusted_proxies` that end TLS for it"
        );
        let tls = self.tls.as_ref().map(tls::https_server).transpose()?;
        let guard = Guard {
            name,
            proxies: self.trusted_proxies.clone(),
            only_proxies: self.tls.is_none(),
            room: Semaphore::new(MAX_IN_FLIGHT).into(),
            explain: Box::new(explain),
        };
        let router = router
            .fallback(async || {
                HttpError::new(StatusCode::NOT_FOUND, "There is no page at this address.")
            })
            .method_not_allowed_fallback(async || {
                HttpError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "This address does not take that HTTP method.",
                )
            })
            .layer(middleware::from_fn_with_state(Arc::new(guard), pass));
        Ok(Component::web(router, tls, readiness))
    }
}

/// The address of the browser or gateway, seen through the trusted proxies.
pub type ClientAddress = Extension<IpAddr>;

/// A request's place among those in flight. Every request carries it as an extension.
#[derive(Clone)]
pub struct Room(Arc<Mutex<Option<OwnedSemaphorePermit>>>);

impl Room {
    /// A handler that will wait for long, within a limit of its own, must not keep others out.
    pub fn leave(&self) {
        self.0.lock().take();
    }
}

/// A request turned away before any handler looked at it.
#[derive(Clone)]
pub struct HttpError {
    pub status: StatusCode,
    pub message: String,
}

impl HttpError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        (self.status, Extension(self)).into_response()
    }
}

type Explain = dyn Fn(&str, &HttpError) -> Response + Send + Sync;

struct Guard {
    name: &'static str,
    proxies: TrustedProxies,
    only_proxies: bool,
    room: Arc<Semaphore>,
    explain: Box<Explain>,
}

async fn pass(
    State(guard): State<Arc<Guard>>,
    Extension(Peer(peer)): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let route =
        request.extensions().get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let observed = Observed::new(guard.name, route.clone());
    let serve = async {
        let mut response = guard.admit(peer, request, next).await.into_response();
        if let Some(refusal) = response.extensions_mut().remove::<HttpError>() {
            response = (refusal.status, (guard.explain)(&route, &refusal)).into_response();
        }
        let status = response.status();
        let headers = response.headers_mut();
        for (name, value) in HEADERS {
            headers.entry(name).or_insert(HeaderValue::from_static(value));
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.entry(header::RETRY_AFTER).or_insert(5.into());
        }
        headers.extend(
            request::id().parse().ok().map(|id| (HeaderName::from_static(request::ID_HEADER), id)),
        );
        response
    };
    let outcome = |response: &Response| Outcome {
        label: response.status().as_str().to_owned(),
        failed: response.status().is_server_error(),
    };
    observed.run(serve, outcome).await
}

impl Guard {
    async fn admit(
        &self,
        peer: IpAddr,
        request: Request,
        next: Next,
    ) -> Result<Response, HttpError> {
        let too_big = || {
            HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("A request's body can have at most {} KiB.", MAX_BODY / 1024),
            )
        };
        if self.only_proxies && !self.proxies.contains(peer) {
            return Err(HttpError::new(
                StatusCode::FORBIDDEN,
                "This port has no TLS, and serves only the site's proxy.",
            ));
        }
        let (mut head, body) = request.into_parts();
        if head.uri.path_and_query().is_some_and(|url| url.as_str().len() > MAX_URL) {
            return Err(HttpError::new(
                StatusCode::URI_TOO_LONG,
                format!("A URL can have at most {} KiB.", MAX_URL / 1024),
            ));
        }
        if body.size_hint().lower() > MAX_BODY as u64 {
            return Err(too_big());
        }
        let slow = |_| {
            HttpError::new(
                StatusCode::REQUEST_TIMEOUT,
                "The request's body took more than 10 seconds.",
            )
        };
        let body = timeout(SLOW_BODY, axum::body::to_bytes(body, MAX_BODY))
            .await
            .map_err(slow)?
            .map_err(|_| too_big())?;
        let count = |encoded: &[u8]| {
            encoded.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()).count()
        };
        if count(head.uri.query().unwrap_or_default().as_bytes()) + count(&body) > MAX_PARAMETERS {
            return Err(HttpError::new(
                StatusCode::BAD_REQUEST,
                format!("A request can have at most {MAX_PARAMETERS} parameters."),
            ));
        }
        // Taken after the body is in, so that slow clients cannot use up the room.
        let busy = |_| {
            HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "The service is busy. Please try again in a moment.",
            )
        };
        let room = Arc::clone(&self.room).try_acquire_owned().map_err(busy)?;
        let room = Room(Arc::new(Some(room).into()));
        head.extensions.insert(room.clone());
        head.extensions.insert(self.proxies.client(peer, &head.headers));
        Ok(next.run(Request::from_parts(head, Body::from(body))).await)
    }
}

/// For a page whose form is answered by a redirect to another site. Chromium holds every hop of
/// that redirect to `form-action`, and gateways and providers send the browser on elsewhere.
///
/// Plain HTTP is allowed only if `callback`, on the user's own machine, needs it. The policy's
/// syntax cannot name `[::1]`.
pub fn form_to_elsewhere(callback: &str, page: impl IntoResponse) -> Response {
    let is_plain = callback.starts_with("http://");
    let policy = if is_plain { policy!("'self' https: http:") } else { policy!("'self' https:") };
    ([(header::CONTENT_SECURITY_POLICY, policy)], page).into_response()
}

/// Escapes only what a header cannot carry, so a URL otherwise comes back as it was given.
pub fn see_other(url: &str) -> Response {
    const UNSAFE: &percent_encoding::AsciiSet = &CONTROLS.add(b' ');
    (StatusCode::SEE_OTHER, [(header::LOCATION, utf8_percent_encode(url, UNSAFE).to_string())])
        .into_response()
}

/// Gives a page the status and `Retry-After` that go with the fault that it tells of.
pub fn with_status(fault: &Fault, page: impl IntoResponse) -> Response {
    let status = match fault.reason {
        Reason::Unspecified => StatusCode::INTERNAL_SERVER_ERROR,
        Reason::Unavailable
        | Reason::CaUnreachable
        | Reason::CaMisbehaved
        | Reason::DirectoryUnreachable
        | Reason::SecondFactorUnreachable
        | Reason::ProviderUnreachable => StatusCode::SERVICE_UNAVAILABLE,
        Reason::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Reason::NotFound | Reason::GatewayUnknown => StatusCode::NOT_FOUND,
        Reason::Conflict => StatusCode::CONFLICT,
        Reason::Forbidden
        | Reason::GatewayNotApproved
        | Reason::WrongPassword
        | Reason::AttemptsExhausted
        | Reason::SessionEnded
        | Reason::UserSuspended
        | Reason::AccountExpired
        | Reason::IdentityRefused
        | Reason::NotOffered
        | Reason::ScopeMissing => StatusCode::FORBIDDEN,
        Reason::InvalidField
        | Reason::NonceUsed
        | Reason::TimestampRefused
        | Reason::TokenUnknown
        | Reason::TokenExpired
        | Reason::TokenUsed
        | Reason::Denied
        | Reason::GrantInvalid => StatusCode::BAD_REQUEST,
    };
    (status, fault.retry_after.map(|wait| [(header::RETRY_AFTER, wait.as_secs())]), page)
        .into_response()
}
