//! `gatepass-login token RESOURCE`

use std::{
    env,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use gatepass_model::{ResourceId, oauth2::TokenSecret, text, time};
use gatepass_ssh::{key_proof, sshsig};
use serde::Deserialize;
use tempfile::NamedTempFile;

use crate::{
    now,
    profile::Profile,
    renew,
    site::{self, Site},
    state::State,
    warn,
};

#[derive(Args)]
pub struct Arguments {
    /// Its id, or its address
    resource: String,
    /// Ask for less than you have, such as `storage.read:/data/run1`. Repeat it for several
    #[arg(long, value_name = "NAME")]
    scope: Vec<String>,
    /// For how long it should last, such as 30m [default: the site's]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| time::parse_duration("lifetime", text))]
    lifetime: Option<u32>,
    /// Print the token, and write no file
    #[arg(long)]
    print: bool,
}

/// As the site lists it.
#[derive(Deserialize)]
pub struct Resource {
    id: ResourceId,
    audience: String,
    pub personal: bool,
}

pub async fn run(profile: &Profile, arguments: Arguments) -> Result<()> {
    let state = State::require(profile)?;
    state.check_not_over(profile)?;
    let site = Site::new(&state.url, state.ca.as_deref())?;
    let (offered, ahead) = site.resources().await?;
    let id = find(&offered, &arguments.resource)?;
    let (issuer, time) = (format!("{}/resources/{id}", site.url), now() - ahead);
    let (scope, lifetime) = (arguments.scope.join(" "), arguments.lifetime.unwrap_or(0));
    let secret = TokenSecret::parse(&state.refresh_token);
    let message = key_proof::message(&issuer, &secret, time, &scope, lifetime);
    let request = [
        ("resource", &**id),
        ("scope", &scope),
        ("lifetime", &lifetime.to_string()),
        ("key_proof", &sign(&state.identity, &message)?),
        ("key_proof_time", &time.to_string()),
    ];
    let (token, _) = site.exchange(&state.refresh_token, &request).await.map_err(|error| {
        if site::refusal(&error) == Some("invalid_scope") && arguments.scope.is_empty() {
            return anyhow::anyhow!("{error} {} --resource {id}", state.advice(profile));
        }
        renew::explain(error, &state, profile)
    })?;
    ensure!(
        token.credential.bytes().all(|byte| byte.is_ascii_graphic()),
        "the site's answer makes no sense"
    );
    if arguments.print {
        println!("{}", token.credential);
        return Ok(());
    }
    let path = token_file()?;
    write(&path, &token.credential).with_context(|| {
        format!("cannot write {}; name another file in BEARER_TOKEN_FILE", path.display())
    })?;
    let until = time::minute(now() + i64::from(token.expires_in));
    println!(
        "The token is in {}, and lasts until {until}. It allows: {}",
        path.display(),
        text::excerpt(&token.scope)
    );
    if variable("BEARER_TOKEN").is_some() {
        warn("BEARER_TOKEN is set, and programs will use that in place of the file");
    }
    Ok(())
}

/// Those to ask for at a sign-in. A grant that is narrowed gets only those that are named.
pub async fn choose(
    site: &Site,
    named: &[ResourceId],
    is_narrowed: bool,
) -> Result<Vec<ResourceId>> {
    if named.is_empty() && is_narrowed {
        return Ok(Vec::new());
    }
    let (offered, _) = site.resources().await?;
    if named.is_empty() {
        return Ok(offered.into_iter().map(|resource| resource.id).collect());
    }
    named.iter().map(|id| find(&offered, id).cloned()).collect()
}

fn find<'a>(offered: &'a [Resource], typed: &str) -> Result<&'a ResourceId> {
    ensure!(!offered.is_empty(), "this site has no storage or API that gives people tokens");
    let name = text::trim(typed).trim_end_matches('/');
    let is_it = |it: &&Resource| {
        it.id.eq_ignore_ascii_case(name) || it.audience.trim_end_matches('/') == name
    };
    let ids: Vec<_> = offered.iter().map(|resource| &*resource.id).collect();
    let found = offered.iter().find(is_it).map(|resource| &resource.id);
    found.with_context(|| format!("this site has no resource {name}. It has: {}", ids.join(", ")))
}

/// Only ssh-keygen can reach a key that has a passphrase, or is in an agent or a FIDO device.
fn sign(identity: &Path, message: &[u8]) -> Result<String> {
    let private = std::fs::read_to_string(identity).unwrap_or_default();
    if let Some(signature) = sshsig::sign(&private, key_proof::NAMESPACE, message) {
        return Ok(signature);
    }
    let mut keygen = Command::new("ssh-keygen");
    keygen.args(["-q", "-Y", "sign", "-n", key_proof::NAMESPACE, "-f"]).arg(identity);
    let mut child = keygen
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run ssh-keygen")?;
    // If it has failed already, its status says so.
    let _ = child.stdin.take().map(|mut input| input.write_all(message));
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "ssh-keygen did not sign with {}. That needs OpenSSH 8.1 or later",
        identity.display()
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// In the order of the WLCG's Bearer Token Discovery.
fn token_file() -> Result<PathBuf> {
    if let Some(file) = variable("BEARER_TOKEN_FILE") {
        return Ok(std::path::absolute(file)?);
    }
    #[cfg(unix)]
    let name = Some(format!("bt_u{}", rustix::process::geteuid().as_raw()));
    #[cfg(not(unix))]
    let name: Option<String> = None;
    let folder = variable("XDG_RUNTIME_DIR").unwrap_or_else(|| "/tmp".into());
    name.map(|name| folder.join(name)).context("set BEARER_TOKEN_FILE, or give --print")
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(Into::into)
}

/// A rename never follows a link that someone else has left in a shared folder.
fn write(path: &Path, token: &str) -> Result<()> {
    let mut file = NamedTempFile::new_in(path.parent().context("it is not a file")?)?;
    writeln!(file, "{token}")?;
    file.persist(path).map(drop).map_err(|error| error.error.into())
}
