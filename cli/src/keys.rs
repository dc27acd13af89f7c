//! `gatepass oauth2` and `gatepass ssh`: the issuer's signing keys.

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use gatepass_issuer::signers::{id_tokens, ssh::CaKey};
use gatepass_proto::issuer::{GetKeysRequest, key_service_client::KeyServiceClient};
use gatepass_rpc::Role;
use serde_json::json;

use crate::{config::Config, output::Output};

#[derive(Clone, Copy, Subcommand)]
pub enum Oauth2Command {
    /// Put the next key to use and make another, or make the file. Run it on the issuer's host
    RotateKey,
}

#[derive(Clone, Copy, Subcommand)]
pub enum SshCommand {
    /// Print the line for sshd's `TrustedUserCAKeys`
    CaKey,
}

pub fn oauth2(
    config: &Config,
    Oauth2Command::RotateKey: Oauth2Command,
    output: Output,
) -> Result<()> {
    ensure!(
        config.issuer.is_some(),
        "only the issuer holds these keys, and the config has no `[issuer]` section"
    );
    let path =
        &config.oauth2.as_ref().context("the config has no `[oauth2]` section")?.signing_keys;
    let kid = id_tokens::rotate(path)?;
    output.done(
        &json!({ "kid": kid }),
        &format!("The key {kid} now signs. Copy {} to every other issuer.", path.display()),
    )
}

pub async fn ssh(config: &Config, SshCommand::CaKey: SshCommand, output: Output) -> Result<()> {
    let line = match &config.ssh {
        Some(ssh) if config.issuer.is_some() => CaKey::read(&ssh.ca_key)?.public_line,
        _ => {
            let mut keys =
                KeyServiceClient::new(config.dialer(Role::Admin)?.channel(Role::Issuer)?);
            keys.get_keys(GetKeysRequest {}).await?.into_inner().ssh_ca_key
        }
    };
    ensure!(!line.is_empty(), "the issuer has no `[ssh]` section");
    output.done(&json!({ "public_key": line }), &line)
}
