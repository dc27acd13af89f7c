//! The small gateway that `gatepass dev` runs, built on the client library like any other.

mod page;
mod ssh_summary;

use std::{collections::VecDeque, sync::Arc};

use anyhow::Result;
use axum::{
    extract::{RawQuery, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use gatepass_client::{Client, Credential, Error, PendingRequest, SshCredential, oauth2};
use gatepass_model::time::DAY;
use gatepass_pages::{
    Fields, HostCookie, Posted, Site, SiteConfig, WebConfig, form_to_elsewhere, see_other,
};
use gatepass_secrets::token;
use gatepass_server::{Component, Readiness};
use maud::html;
use parking_lot::Mutex;
pub use ssh_summary::SshSummary;

pub const NAME: &str = "Demo Gateway";
/// The route to register as the OAuth 2 redirect URI.
pub const REDIRECT_ROUTE: &str = "/oauth2/callback";
const MAX_SESSIONS: usize = 200;

pub struct Clients {
    pub oauth1: Client,
    pub oauth2: oauth2::Client,
    /// What to ask for over OAuth 2.
    pub scopes: Vec<&'static str>,
    /// The user's own page at Gatepass.
    pub account_url: String,
}

struct Demo {
    clients: Arc<Clients>,
    site: Site,
    origin: String,
    /// Oldest first. A real gateway keeps these in its own session store.
    sessions: Mutex<VecDeque<(String, Arc<tokio::sync::Mutex<Session>>)>>,
}

#[derive(Default)]
struct Session {
    request: Option<PendingRequest>,
    authorization: Option<oauth2::PendingAuthorization>,
    grant: Option<oauth2::Grant>,
    credential: Option<Credential>,
    ssh: Option<SshCredential>,
}

type Shared = State<Arc<Demo>>;

pub fn prepare(config: &WebConfig, clients: Arc<Clients>) -> Result<Component> {
    let site = Site::new(&SiteConfig { name: NAME.to_owned(), ..SiteConfig::default() }, "")?;
    let demo = Demo {
        clients,
        site: site.clone(),
        origin: config.public_url.origin(),
        sessions: Mutex::default(),
    };
    let router = site
        .router("")
        .route("/", get(home))
        .route("/start", post(start))
        .route("/callback", get(oauth1_callback))
        .route(REDIRECT_ROUTE, get(oauth2_callback))
        .route("/renew", post(renew))
        .with_state(Arc::new(demo));
    config.serve("demo", router, Readiness::always(), move |_, refusal| {
        site.problem("That did not work", &refusal.message, &html! {}).into_response()
    })
}

async fn home(State(demo): Shared, headers: HeaderMap) -> Response {
    let session = demo.session(&headers).lock_owned().await;
    let has_ended = match &session.grant {
        Some(grant) => matches!(demo.clients.oauth2.is_active(grant).await, Ok(false)),
        None => false,
    };
    let shown = if has_ended { &Session::default() } else { &session };
    form_to_elsewhere("https:", page::home(&demo, shown, has_ended))
}

async fn start(State(demo): Shared, Posted(form): Posted) -> Response {
    let mut session = Session::default();
    let url = if form.has("oauth2") {
        let pending = demo.clients.oauth2.request_authorization(
            &format!("{}{REDIRECT_ROUTE}", demo.origin),
            &demo.clients.scopes,
        );
        pending.map(|pending| &session.authorization.insert(pending).url)
    } else {
        let pending = demo
            .clients
            .oauth1
            .request_certificate(&format!("{}/callback", demo.origin), None)
            .await;
        pending.map(|pending| &session.request.insert(pending).url)
    };
    let response = match url {
        Ok(url) => see_other(url),
        Err(error) => return demo.conclude(Err(error)),
    };
    let id = token::secret();
    let mut sessions = demo.sessions.lock();
    if sessions.len() == MAX_SESSIONS {
        sessions.pop_front();
    }
    sessions.push_back((id.clone(), Arc::new(session.into())));
    cookie().set(response, &id, DAY)
}

async fn oauth1_callback(State(demo): Shared, headers: HeaderMap, query: Fields) -> Response {
    demo.step(&headers, async move |demo, mut session| {
        // A double click can bring the browser back twice.
        if session.credential.is_none() {
            let pending = session.request.as_ref().ok_or(Error::CallbackMismatch)?;
            let collect = demo.clients.oauth1.get_certificate(
                pending,
                query.get("oauth_token"),
                query.get("oauth_verifier"),
            );
            session.credential = Some(collect.await?);
        }
        Ok(())
    })
    .await
}

async fn oauth2_callback(
    State(demo): Shared,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
) -> Response {
    demo.step(&headers, async move |demo, mut session| {
        if session.grant.is_some() {
            return Ok(());
        }
        let pending = session.authorization.as_ref().ok_or(Error::CallbackMismatch)?;
        session.grant =
            Some(demo.clients.oauth2.get_grant(pending, &query.unwrap_or_default()).await?);
        demo.fetch(&mut session).await
    })
    .await
}

async fn renew(State(demo): Shared, headers: HeaderMap, _: Posted) -> Response {
    demo.step(&headers, async |demo, mut session| {
        demo.clients.oauth2.renew(session.grant.as_mut().ok_or(Error::CallbackMismatch)?).await?;
        demo.fetch(&mut session).await
    })
    .await
}

impl Demo {
    fn session(&self, headers: &HeaderMap) -> Arc<tokio::sync::Mutex<Session>> {
        let id = cookie().read(headers).unwrap_or_default();
        let sessions = self.sessions.lock();
        sessions
            .iter()
            .find(|(each, _)| token::same(each, &id))
            .map(|(_, session)| Arc::clone(session))
            .unwrap_or_default()
    }

    /// Runs `work` in a task of its own: a browser that moves on must not cut short the use of a
    /// token that works once.
    async fn step<F>(
        self: Arc<Self>,
        headers: &HeaderMap,
        work: impl FnOnce(Arc<Self>, tokio::sync::OwnedMutexGuard<Session>) -> F,
    ) -> Response
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let session = self.session(headers).lock_owned().await;
        let done = tokio::spawn(work(Arc::clone(&self), session)).await;
        self.conclude(done.unwrap_or_else(|error| Err(std::io::Error::from(error).into())))
    }

    async fn fetch(&self, session: &mut Session) -> Result<(), Error> {
        let (client, Some(grant)) = (&self.clients.oauth2, &session.grant) else { return Ok(()) };
        let granted = |scope| grant.scope.iter().any(|each| each == scope);
        if granted(oauth2::GETCERT) {
            session.credential = Some(client.get_certificate(grant, None).await?);
        }
        if granted(oauth2::SSH) {
            session.ssh = Some(client.get_ssh_certificate(grant, None).await?);
        }
        Ok(())
    }

    fn conclude(&self, result: Result<(), Error>) -> Response {
        let Err(error) = result else { return see_other("/") };
        let back = html! { p { a href="/" { "Back to the gateway" } } };
        (
            StatusCode::BAD_REQUEST,
            self.site.problem(
                "No certificate",
                &gatepass_model::text::sentence(error.to_string().trim_end_matches('.')),
                &back,
            ),
        )
            .into_response()
    }
}

fn cookie() -> HostCookie {
    HostCookie::lax("demo-gateway")
}
