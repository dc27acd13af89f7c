//! Asks the site's RADIUS servers about a code. Only one of them ever sees it.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use gatepass_proto::{Fault, Reason};
use gatepass_radius::{Question, Reply, Request};
use gatepass_secrets::token;
use gatepass_telemetry::traces;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    RadiusConfig,
    server::{Failure, Server},
};
use crate::{
    identity::{UnjudgedPasswords, VerifiedUser},
    sequence::Guess,
};

/// With the first factor's time, this stays within the edge's deadline.
const MAX_TIMEOUT: u8 = 90;
const DOCTOR_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Radius {
    servers: Vec<Server>,
    secret: SecretString,
    pub(crate) push_word: String,
    pub(crate) timeout: Duration,
    pub(super) after_campus: bool,
    /// A challenge or a silence is no failed sign-in, but it may have rung the user's phone.
    unjudged: UnjudgedPasswords,
}

pub(crate) enum Verdict {
    Passed,
    Wrong,
    Unanswered { is_alive: bool },
    Challenge { message: String, pending: Pending },
}

/// The answer to a challenge must go to the server that made it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pending {
    server: String,
    state: Vec<u8>,
}

impl Radius {
    pub fn new(config: &RadiusConfig) -> Result<Self> {
        let (secret, seconds) = (config.secret.read()?, config.timeout_seconds.get());
        ensure!(!config.servers.is_empty(), "`issuer.second_factor.radius.servers` is empty");
        ensure!(
            !secret.expose_secret().is_empty(),
            "`issuer.second_factor.radius.secret` is empty"
        );
        ensure!(
            seconds <= MAX_TIMEOUT,
            "`issuer.second_factor.radius.timeout_seconds` can be at most {MAX_TIMEOUT}"
        );
        Ok(Self {
            servers: config.servers.iter().cloned().map(Server::new).collect(),
            secret,
            push_word: config.push_word.clone(),
            timeout: Duration::from_secs(seconds.into()),
            after_campus: config.after_campus,
            unjudged: UnjudgedPasswords::new(Instant::now()),
        })
    }

    /// It takes a verified user, so a wrong password never reaches anyone's phone.
    pub(crate) async fn check(
        &self,
        user: &VerifiedUser,
        code: &Guess,
        address: &str,
        pending: Option<&Pending>,
    ) -> Result<Verdict, Fault> {
        let name = user.name();
        if !self.unjudged.has_room(name, Instant::now()) {
            return Err(Fault::rate_limited(
                "Too many sign-ins for this account have had no answer from its second factor. Please wait a minute.",
                60,
            ));
        }
        let state = pending.map_or(&[][..], |pending| &pending.state);
        let question = Question { user: name, code: code.secret().expose_secret(), state, address };
        let request =
            Request::access(self.secret(), token::random(), &question).map_err(Fault::internal)?;

        let is_wanted =
            |server: &&Server| pending.is_none_or(|pending| pending.server == server.name());
        let mut servers: Vec<_> = self.servers.iter().filter(is_wanted).collect();
        servers.sort_by_cached_key(|server| server.rank());
        for server in servers {
            // Once a code has gone to a server that is frozen, no other can be asked about it.
            if server.knows_status() && server.probe(self.secret()).await.is_err() {
                continue;
            }
            let result =
                traces::calling("RADIUS", &server.name(), server.ask(&request, self.timeout)).await;
            if matches!(result, Ok(Reply::Challenge { .. }) | Err(Failure::Silent)) {
                self.unjudged.count(name, Instant::now());
            }
            match result {
                Ok(Reply::Accept) => return Ok(Verdict::Passed),
                Ok(Reply::Reject) => return Ok(Verdict::Wrong),
                Ok(Reply::Challenge { message, state }) => {
                    return Ok(Verdict::Challenge {
                        message,
                        pending: Pending { server: server.name(), state },
                    });
                }
                Err(Failure::NotDelivered(_)) => {}
                // If it is alive, it was waiting for the user.
                Err(Failure::Silent) => {
                    let is_alive =
                        server.knows_status() && server.probe(self.secret()).await.is_ok();
                    return Ok(Verdict::Unanswered { is_alive });
                }
                Err(Failure::BadReply(_)) => break,
            }
        }
        let message = "This site cannot check second factors just now. The fault is the site's, not yours. Please try again later.";
        Err(Fault::new(Reason::SecondFactorUnreachable, message))
    }

    /// Keeps the order of the servers, and their metric, up to date.
    pub(crate) async fn probe(&self) {
        join_all(self.servers.iter().map(|server| server.probe(self.secret()))).await;
    }

    /// For `doctor`: asks each server alone about a user who does not exist.
    pub async fn test(&self) -> Vec<(String, Result<String>)> {
        let test = async |server: &Server| {
            let (user, code) = (format!("gatepass-doctor-{}", &token::id()[..8]), token::id());
            let request = Request::access(
                self.secret(),
                token::random(),
                &Question { user: &user, code: &code, state: &[], address: "" },
            )?;
            if server.ask(&request, DOCTOR_TIMEOUT).await? == Reply::Accept {
                bail!(
                    "it ACCEPTS a made-up code for a made-up user, so those who are not enrolled may need only a password"
                );
            }
            server.probe(self.secret()).await.ok();
            let status = if server.knows_status() {
                ""
            } else {
                "; it ignores Status-Server, so a sign-in will be lost if it freezes"
            };
            Ok(format!("refuses a made-up code, and signs its replies{status}"))
        };
        join_all(self.servers.iter().map(async |server| (server.name(), test(server).await))).await
    }

    fn secret(&self) -> &[u8] {
        self.secret.expose_secret().as_bytes()
    }
}
