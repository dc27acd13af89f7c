//! Signing in with a browser on this computer (RFC 8252).

use std::{convert::Infallible, env, time::Duration};

use anyhow::{Context, Result};
use gatepass_model::transaction;
use hyper::{Request, Response, StatusCode, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::mpsc, time::timeout};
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
    let wait = timeout(
        Duration::from_secs(transaction::LIFE.unsigned_abs()),
        wait_for_answer(listener, pending.state.clone()),
    );
    let answer = tokio::select! {
        answer = wait => answer.ok().context("nobody signed in within 15 minutes")??,
        Some(()) = failures.recv(), if can_fall_back => return Ok(None),
    };
    site.read(site.endpoints.redeem_code(&pending, &answer).await).map(Some)
}

/// Gives the URL at which the browser came back. Any program on this computer can connect, so only a
/// request with our `state` counts.
async fn wait_for_answer(listener: TcpListener, state: String) -> Result<String> {
    let (found, mut answers) = mpsc::channel(1);
    loop {
        let stream = tokio::select! {
            accepted = listener.accept() => accepted?.0,
            Some(answer) = answers.recv() => return Ok(answer),
        };
        let (found, state) = (found.clone(), state.clone());
        tokio::spawn(async move {
            let answer = std::sync::OnceLock::new();
            let service = service_fn(|request| {
                let (response, ours) = respond(&request, &state);
                ours.map(|ours| answer.set(ours));
                async { Ok::<_, Infallible>(response) }
            });
            let served = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            // The page is sent first, since the program may end soon after it has the answer.
            let _ = timeout(Duration::from_secs(30), served).await;
            if let Some(answer) = answer.into_inner() {
                let _ = found.send(answer).await;
            }
        });
    }
}

fn respond<B>(request: &Request<B>, state: &str) -> (Response<String>, Option<String>) {
    let query = || form_urlencoded::parse(request.uri().query().unwrap_or("").as_bytes());
    let is_ours = query().any(|(key, value)| key == "state" && value == state);
    let (status, heading) = match (is_ours, query().any(|(key, _)| key == "code")) {
        (true, true) => (StatusCode::OK, "You have signed in"),
        (true, false) => (StatusCode::OK, "You have not signed in"),
        (false, _) => (StatusCode::NOT_FOUND, "This is not the sign-in that gatepass-login began"),
    };
    let mut response = Response::new(include_str!("done.html").replace("{heading}", heading));
    *response.status_mut() = status;
    response.headers_mut().insert(
        hyper::header::CONTENT_TYPE,
        hyper::header::HeaderValue::from_static("text/html; charset=utf-8"),
    );
    (response, is_ours.then(|| request.uri().to_string()))
}
