//! Signing in with a browser on this computer (RFC 8252).

use std::{convert::Infallible, env, sync::Mutex, time::Duration};

use anyhow::{Context, Result};
use gatepass_model::{text, transaction};
use hyper::{Request, Response, StatusCode, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use url::form_urlencoded;

use crate::site::{Site, Tokens};

/// Whether a browser that opens here would be in front of the user.
pub fn is_at_hand() -> bool {
    let has = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let has_screen =
        cfg!(any(windows, target_os = "macos")) || has("DISPLAY") || has("WAYLAND_DISPLAY");
    has("BROWSER") || has_screen && !has("SSH_CONNECTION")
}

/// Returns `None` if no browser opens, and `can_fall_back` says that there is another way.
pub async fn sign_in(
    site: &Site,
    request: &[(&str, &str)],
    can_fall_back: bool,
) -> Result<Option<Tokens>> {
    let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot listen on 127.0.0.1")?;
    let redirect_uri = format!("http://{}/callback", listener.local_addr()?);
    let pending = site.endpoints.request_authorization(&redirect_uri, request)?;
    let url = pending.url.clone();
    eprintln!("Sign in with your browser. If it does not open, go to:\n\n    {url}\n");

    // A browser that runs in the terminal does not return until it is closed.
    let (failed, mut failures) = mpsc::channel(1);
    if is_at_hand() {
        std::thread::spawn(move || webbrowser::open(&url).map_err(|_| failed.blocking_send(())));
    }
    let (found, mut answers) = mpsc::channel(1);
    tokio::spawn(serve(listener, pending.state.clone(), found));
    let wait = timeout(Duration::from_secs(transaction::LIFE.unsigned_abs()), answers.recv());
    let Answer { url, outcome, sent } = tokio::select! {
        answer = wait => answer.ok().context("nobody signed in within 15 minutes")?.context("cannot listen on 127.0.0.1")?,
        Some(()) = failures.recv(), if can_fall_back => return Ok(None),
    };
    let tokens = site.read(site.endpoints.redeem_code(&pending, &url).await);
    let news = tokens
        .as_ref()
        .map(drop)
        .map_err(|error| text::sentence(format!("{error:#}").trim_end_matches('.')));
    outcome.send_replace(Some(news));
    // The program may end soon after this, so the page is sent first.
    let _ = timeout(Duration::from_secs(2), sent).await;
    tokens.map(Some)
}

/// What the page says: that the user has signed in, or why not.
type Outcome = Option<Result<(), String>>;

/// A browser that has come back, and waits for its page.
struct Answer {
    url: String,
    outcome: watch::Sender<Outcome>,
    /// It closes once that page has gone out.
    sent: oneshot::Receiver<()>,
}

/// Any program on this computer can connect, so only a request with our `state` counts.
async fn serve(listener: TcpListener, state: String, found: mpsc::Sender<Answer>) {
    let outcome = watch::Sender::new(None);
    while let Ok((stream, _)) = listener.accept().await {
        let (found, state, outcome) = (found.clone(), state.clone(), outcome.clone());
        tokio::spawn(async move {
            let (_open, sent) = oneshot::channel();
            let sent = Mutex::new(Some(sent));
            let service = service_fn(|request: Request<_>| {
                let mut query =
                    form_urlencoded::parse(request.uri().query().unwrap_or("").as_bytes());
                let is_ours = query.any(|(key, value)| key == "state" && value == state);
                if is_ours && let Some(sent) = sent.lock().ok().and_then(|mut it| it.take()) {
                    // After a second click, the first answer is being redeemed already.
                    let _ = found.try_send(Answer {
                        url: request.uri().to_string(),
                        outcome: outcome.clone(),
                        sent,
                    });
                }
                let mut outcome = outcome.subscribe();
                async move {
                    let known =
                        if is_ours { outcome.wait_for(Option::is_some).await.ok() } else { None };
                    Ok::<_, Infallible>(page(known.and_then(|it| it.clone())))
                }
            });
            let served = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            let _ = timeout(Duration::from_secs(30), served).await;
        });
    }
}

fn page(outcome: Outcome) -> Response<String> {
    let (status, heading, why) = match outcome {
        Some(Ok(())) => (StatusCode::OK, "You have signed in", String::new()),
        Some(Err(why)) => (StatusCode::OK, "You have not signed in", why),
        None => (
            StatusCode::NOT_FOUND,
            "This is not the sign-in that gatepass-login began",
            String::new(),
        ),
    };
    let why = why.replace('&', "&amp;").replace('<', "&lt;");
    let mut response = Response::new(
        include_str!("done.html").replace("{heading}", heading).replace("{why}", &why),
    );
    *response.status_mut() = status;
    response.headers_mut().insert(
        hyper::header::CONTENT_TYPE,
        hyper::header::HeaderValue::from_static("text/html; charset=utf-8"),
    );
    response
}
