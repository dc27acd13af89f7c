//! SSH certificates from Gatepass or from `OpenBao`'s SSH engine.

use std::{io, path::PathBuf};

use anyhow::{Context, Result, ensure};
use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use parking_lot::Mutex;
use reqwest::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::{Value, json};
use ssh_key::{Certificate, PublicKey};

use crate::{
    http::{self, text},
    measure::{Laps, repeat},
};

/// A certificate ends with its signature: three lengths, `ssh-ed25519` and 64 bytes.
const SIGNATURE_FIELD: usize = 3 * 4 + 11 + 64;

/// It holds secrets, so it comes on standard input.
#[derive(Deserialize)]
struct Job {
    count: usize,
    concurrency: usize,
    port: u16,
    tls_ca: PathBuf,
    /// The key that must have signed each certificate, as an OpenSSH line.
    ssh_ca: String,
    public_key: String,
    username: String,
    server: Server,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Server {
    /// There is a refresh token for each request under way.
    Gatepass {
        client_id: String,
        client_secret: String,
        refresh_tokens: Vec<String>,
        /// Each takes a refresh and `/sshcert`, in place of an exchange.
        refreshes: bool,
    },
    OpenBao {
        role_id: String,
        secret_id: String,
        /// One login's token is used for every signature.
        logs_in_once: bool,
    },
}

struct Client {
    job: Job,
    http: reqwest::Client,
}

pub async fn run() -> Result<Value> {
    let job: Job = serde_json::from_reader(io::stdin()).context("the job cannot be read")?;
    let (ca, key) = (job.ssh_ca.trim().parse()?, job.public_key.trim().parse()?);
    let client = Client { http: http::client(&job.tls_ca)?, job };
    let Job { count, concurrency, username, server, .. } = &client.job;
    let check = |line: &str| check(line, &ca, &key, username);
    match server {
        Server::Gatepass { client_id, client_secret, refresh_tokens, refreshes } => {
            let idle = Mutex::new(refresh_tokens.clone());
            let proof = [("client_id", &**client_id), ("client_secret", client_secret)];
            let one = async |laps: &Laps| {
                let token = idle.lock().pop().context("no grant is left")?;
                let (next, line) = client.gatepass(laps, &proof, &token, *refreshes).await?;
                idle.lock().push(next);
                check(&line)
            };
            Ok(repeat(*count, *concurrency, one).await)
        }
        Server::OpenBao { role_id, secret_id, logs_in_once } => {
            let login = json!({ "role_id": role_id, "secret_id": secret_id });
            let first = client.openbao_login(&Laps::default(), &login).await?;
            let one = async |laps: &Laps| {
                let token = if *logs_in_once {
                    first.clone()
                } else {
                    client.openbao_login(laps, &login).await?
                };
                check(&client.openbao_sign(laps, &token).await?)
            };
            Ok(repeat(*count, *concurrency, one).await)
        }
    }
}

impl Client {
    /// Gives the next refresh token, and the certificate.
    async fn gatepass(
        &self,
        laps: &Laps,
        proof: &[(&str, &str)],
        refresh_token: &str,
        refreshes: bool,
    ) -> Result<(String, String)> {
        let post = |path, fields: &[_]| text(self.post(path).form(&[proof, fields].concat()));
        if !refreshes {
            let fields = [
                ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
                ("subject_token_type", "urn:ietf:params:oauth:token-type:refresh_token"),
                ("subject_token", refresh_token),
                ("scope", "ssh"),
                ("public_key", &self.job.public_key),
            ];
            let reply: Value =
                serde_json::from_str(&laps.time("sign", post("oauth2/token", &fields)).await?)?;
            return Ok((refresh_token.to_owned(), text_at(&reply, "/access_token")?.to_owned()));
        }
        let fields = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let tokens: Value =
            serde_json::from_str(&laps.time("token", post("oauth2/token", &fields)).await?)?;
        let fields = [
            ("access_token", text_at(&tokens, "/access_token")?),
            ("public_key", &self.job.public_key),
        ];
        let line = laps.time("sign", post("oauth2/sshcert", &fields)).await?;
        Ok((text_at(&tokens, "/refresh_token")?.to_owned(), line))
    }

    async fn openbao_login(&self, laps: &Laps, login: &Value) -> Result<String> {
        let request = self.post_json("v1/auth/approle/login", login);
        let session: Value = serde_json::from_str(&laps.time("token", text(request)).await?)?;
        Ok(text_at(&session, "/auth/client_token")?.to_owned())
    }

    async fn openbao_sign(&self, laps: &Laps, token: &str) -> Result<String> {
        let body =
            json!({ "public_key": self.job.public_key, "valid_principals": self.job.username });
        let request = self.post_json("v1/ssh/sign/user", &body).header("X-Vault-Token", token);
        let signed: Value = serde_json::from_str(&laps.time("sign", text(request)).await?)?;
        Ok(text_at(&signed, "/data/signed_key")?.to_owned())
    }

    fn post_json(&self, path: &str, body: &Value) -> reqwest::RequestBuilder {
        self.post(path).header(CONTENT_TYPE, "application/json").body(body.to_string())
    }

    fn post(&self, path: &str) -> reqwest::RequestBuilder {
        self.http.post(format!("https://localhost:{}/{path}", self.job.port))
    }
}

fn text_at<'a>(reply: &'a Value, pointer: &str) -> Result<&'a str> {
    reply.pointer(pointer).and_then(Value::as_str).with_context(|| format!("no {pointer}"))
}

fn check(line: &str, ca: &PublicKey, key: &PublicKey, username: &str) -> Result<()> {
    let certificate = Certificate::from_openssh(line.trim())?;
    ensure!(certificate.public_key() == key.key_data(), "the certificate is for another key");
    ensure!(certificate.valid_principals() == [username], "the certificate is for another user");
    let bytes = certificate.to_bytes()?;
    UnparsedPublicKey::new(&ED25519, ca.key_data().ed25519().context("the CA is not Ed25519")?.0)
        .verify(&bytes[..bytes.len() - SIGNATURE_FIELD], certificate.signature().as_bytes())
        .context("the CA did not sign the certificate")
}
