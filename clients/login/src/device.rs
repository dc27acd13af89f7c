//! Signing in with a browser somewhere else (RFC 8628).

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gatepass_model::{site::https_url, text};
use serde::Deserialize;

use crate::site::{self, Site, Tokens};

const STEP: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
struct Begun {
    device_code: String,
    user_code: String,
    verification_uri: String,
    expires_in: u32,
    interval: Option<u32>,
}

pub async fn sign_in(site: &Site, request: &[(&str, &str)]) -> Result<Tokens> {
    let begun: Begun = site.read(site.endpoints.post("/device_authorization", request).await)?;
    eprintln!(
        "In a browser on any computer or phone, go to\n\n    {}\n\nand enter the code\n\n    {}\n",
        https_url(&begun.verification_uri)?,
        text::excerpt(&begun.user_code)
    );
    let deadline = Instant::now() + Duration::from_secs(begun.expires_in.into());
    let mut interval =
        begun.interval.map_or(STEP, |seconds| Duration::from_secs(seconds.max(1).into()));
    let form = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
        ("device_code", &begun.device_code),
    ];
    loop {
        tokio::time::sleep(interval).await;
        let error = match site.read(site.endpoints.post("/token", &form).await) {
            Ok(tokens) => return Ok(tokens),
            Err(error) => error,
        };
        match site::refusal(&error) {
            Some("authorization_pending") => {}
            // §3.5 has a client slow down after a failed connection too.
            Some("slow_down" | "temporarily_unavailable") | None => interval += STEP,
            Some(_) => return Err(error),
        }
        ensure!(Instant::now() < deadline, "nobody signed in before the code expired");
    }
}
