//! Signing in with a browser on this computer (RFC 8252).

use std::{convert::Infallible, env, time::Duration};

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_model::{ConsumerKey, transaction};
use hyper::{Request, Response, StatusCode, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::mpsc, time::timeout};
use url::{Url, form_urlencoded};

use crate::site::{Refusal, Site, Tokens};

/// The parameters with which the browser came back.
type Answer = Vec<(String, String)>;

/// Whether a browser that opens here would be in front of the user.
pub fn is_at_hand() -> bool {
    let has = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let has_screen =
        cfg!(any(windows, target_os = "macos")) || has("DISPLAY") || has("WAYLAND_DISPLAY");
    has("BROWSER") || has_screen && !has("SSH_CONNECTION")
}

/// There are no tokens if no browser opens, and `can_fall_back` says that there is another way.
pub async fn sign_in(
    site: &Site,
    request: &[(&str, &str)],
    can_fall_back: bool,
) -> Result<Option<Tokens>> {
    let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot listen on 127.0.0.1")?;
    let redirect_uri = format!("http://{}/callback", listener.local_addr()?);
    let (state, verifier) = (random_text()?, random_text()?);
    let own = [
        ("response_type", "code"),
        ("client_id", ConsumerKey::COMPUTERS),
        ("redirect_uri", &redirect_uri),
        ("state", &state),
        ("code_challenge", &BASE64.encode(digest(&SHA256, verifier.as_bytes()))),
        ("code_challenge_method", "S256"),
    ];
    let url = Url::parse_with_params(&format!("{}/authorize", site.url), [&own, request].concat())?;
    eprintln!("Sign in with your browser. If it does not open, go to:\n\n    {url}\n");

    // A browser that runs in the terminal does not return until it is closed.
    let (failed, mut failures) = mpsc::channel(1);
    if is_at_hand() {
        std::thread::spawn(move || {
            webbrowser::open(url.as_str()).map_err(|_| failed.blocking_send(()))
        });
    }
    let wait = timeout(
        Duration::from_secs(transaction::LIFE.unsigned_abs()),
        wait_for_answer(listener, state),
    );
    let answer = tokio::select! {
        answer = wait => answer.ok().context("nobody signed in within 15 minutes")??,
        Some(()) = failures.recv(), if can_fall_back => return Ok(None),
    };

    let get = |name| answer.iter().find(|(key, _)| key == name).map(|(_, value)| value.clone());
    ensure!(get("iss").as_ref() == Some(&site.url), "the browser came back from another site");
    let code = get("code").ok_or_else(|| Refusal {
        error: get("error").unwrap_or_default(),
        error_description: get("error_description")
            .or_else(|| Some("the request was denied".to_owned())),
    })?;
    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &redirect_uri),
        ("code_verifier", &verifier),
    ];
    site.tokens(&form).await.map(Some)
}

fn random_text() -> Result<String> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes)?;
    Ok(BASE64.encode(bytes))
}

/// Any program on this computer can connect, so only a request with our `state` counts.
async fn wait_for_answer(listener: TcpListener, state: String) -> Result<Answer> {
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

fn respond<B>(request: &Request<B>, state: &str) -> (Response<String>, Option<Answer>) {
    let answer: Answer = form_urlencoded::parse(request.uri().query().unwrap_or("").as_bytes())
        .into_owned()
        .collect();
    let is_ours = answer.iter().any(|(key, value)| key == "state" && value == state);
    let (status, heading) = match (is_ours, answer.iter().any(|(key, _)| key == "code")) {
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
    (response, is_ours.then_some(answer))
}
