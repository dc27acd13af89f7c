//! `gatepass oauth2`, `gatepass ssh` and `gatepass slurm`: the issuer's signing keys.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use gatepass_config::SigningKeys;
use gatepass_issuer::{
    keys::{Algorithm, Key},
    signers::{self, jwt, ssh},
};
use gatepass_model::{ClusterAccess, ClusterId, CredentialKind, grant::SSH_SKEW, time};
use gatepass_proto::{
    issuer::{ListClustersRequest, key_service_client::KeyServiceClient},
    transactions::user_action::RevokeCertificate,
};
use gatepass_rpc::Role;
use serde_json::{Value, json};

use crate::{admin::Admin, config::Config, output::Output};

pub const NOT_ONE_FILE: &str = "these keys are in a token or a list. Add the next key to the list in the config, and put it first once it is trusted";

#[derive(Clone, Copy, Subcommand)]
pub enum Oauth2Command {
    /// Put the next key to use and make another, or make the file. Run it on the issuer's host
    RotateKey,
}

#[derive(Subcommand)]
pub enum SshCommand {
    /// Print the lines for sshd's `TrustedUserCAKeys`. The first is the key that signs
    CaKey(Which),
    /// Put the next key to use and make another. The first time, only make a next. Run it on the issuer's host
    RotateKey {
        #[command(flatten)]
        which: Which,
        /// Drop the last key though its certificates may still be in use
        #[arg(long)]
        force: bool,
    },
    /// Revoke one certificate
    Revoke {
        /// In decimal, as sshd logs it, or in hexadecimal, as the ledger has it
        serial: String,
        /// Kept on the ledger
        #[arg(long)]
        reason: Option<String>,
        /// Revoke it though the site has no record of it, as after a restore
        #[arg(long)]
        force: bool,
    },
}

#[derive(Subcommand)]
pub enum SlurmCommand {
    /// Put the next key to use and make another, or make the file. Run it on the issuer's host
    RotateKey(Which),
    /// Print the file for Slurm's `AuthAltParameters=jwks=`
    Jwks(Which),
}

#[derive(Args)]
pub struct Which {
    /// It may be left out for the cluster `default`, or if there is only one
    #[arg(long, value_name = "ID")]
    cluster: Option<ClusterId>,
}

pub fn oauth2(
    config: &Config,
    Oauth2Command::RotateKey: Oauth2Command,
    output: Output,
) -> Result<()> {
    check_is_issuer(config)?;
    let oauth2 = config.features.oauth2.as_ref().context("the config has no `[oauth2]` section")?;
    rotate(oauth2.signing_keys.only_file().context(NOT_ONE_FILE)?, &[Algorithm::Rsa], "", output)
}

pub async fn ssh(config: &Config, command: SshCommand, output: Output) -> Result<()> {
    let which = match command {
        SshCommand::CaKey(which) => which,
        SshCommand::RotateKey { which, force } => return rotate_ssh(config, &which, force, output),
        SshCommand::Revoke { serial, reason, force } => {
            let (admin, request) =
                (Admin::new(config, output)?, RevokeCertificate { serial, force });
            return admin.revoke_certificate(request, reason.unwrap_or_default()).await;
        }
    };
    let published = which.published(config, CredentialKind::Ssh).await?;
    let lines: Vec<_> = published.lines().collect();
    if output.json {
        return output.done(&json!({ "public_key": lines.first(), "public_keys": lines }), "");
    }
    lines.iter().try_for_each(|line| output.done(&Value::Null, line))
}

fn rotate_ssh(config: &Config, which: &Which, force: bool, output: Output) -> Result<()> {
    let (access, path) = which.file(config, CredentialKind::Ssh)?;
    let longest = config.features.clusters[&access.cluster]
        .lifetimes(CredentialKind::Ssh)
        .map_or(0, |limits| limits.max.into());
    let (count, age) = (
        Key::read_all(path)?.len(),
        path.metadata()?.modified()?.elapsed().unwrap_or(Duration::ZERO),
    );
    let wait = longest + SSH_SKEW - age.as_secs().cast_signed();
    ensure!(
        force || count < 3 || wait <= 0,
        "this would drop the last key, whose certificates may work for {} more; wait, or give --force",
        time::wait_in_words(wait)
    );
    ssh::rotate(path)?;
    let keys = Key::read_all(path)?;
    let (in_use, next) = (&keys[0].public.fingerprint, &keys[1].public.fingerprint);
    let news = format!(
        "The key {in_use} {} signs, and {next} is next. Copy {} to every other issuer. Before you rotate again, give every server the output of `gatepass ssh ca-key`.",
        if count == 1 { "still" } else { "now" },
        path.display()
    );
    output.done(&json!({ "in_use": in_use, "next": next }), &news)
}

pub async fn slurm(config: &Config, command: SlurmCommand, output: Output) -> Result<()> {
    match command {
        SlurmCommand::RotateKey(which) => {
            let next =
                " Before you rotate again, give the cluster the output of `gatepass slurm jwks`.";
            rotate(which.file(config, CredentialKind::Slurm)?.1, &[Algorithm::Rsa], next, output)
        }
        SlurmCommand::Jwks(which) => {
            let jwks = which.published(config, CredentialKind::Slurm).await?;
            output.done(&jwks.parse()?, &jwks)
        }
    }
}

pub fn check_is_issuer(config: &Config) -> Result<()> {
    ensure!(
        config.issuer.is_some(),
        "only the issuer holds these keys, and the config has no `[issuer]` section"
    );
    Ok(())
}

pub fn rotate(path: &Path, allowed: &[Algorithm], next: &str, output: Output) -> Result<()> {
    let kid = jwt::rotate(path, allowed)?;
    let news =
        format!("The key {kid} now signs. Copy {} to every other issuer.{next}", path.display());
    output.done(&json!({ "kid": kid }), &news)
}

impl Which {
    fn access(&self, config: &Config, kind: CredentialKind) -> Result<ClusterAccess> {
        let offered = config.features.clusters.accesses().filter(|access| access.kind == kind);
        self.choose(kind, offered.map(|access| (access.cluster.to_string(), access)).collect())
    }

    fn file<'a>(
        &self,
        config: &'a Config,
        kind: CredentialKind,
    ) -> Result<(ClusterAccess, &'a Path)> {
        check_is_issuer(config)?;
        let access = self.access(config, kind)?;
        let file = config.features.clusters.keys_of(&access).and_then(SigningKeys::only_file);
        Ok((access, file.context(NOT_ONE_FILE)?))
    }

    /// What the cluster must trust.
    async fn published(&self, config: &Config, kind: CredentialKind) -> Result<String> {
        if config.issuer.is_some() {
            return signers::publish(&config.features.clusters, &self.access(config, kind)?).await;
        }
        let mut issuer = KeyServiceClient::new(config.dialer(Role::Admin)?.channel(Role::Issuer)?);
        let clusters = issuer
            .list_clusters(ListClustersRequest { omit_known_hosts: true })
            .await?
            .into_inner()
            .clusters;
        let keys = clusters.into_iter().filter_map(|cluster| {
            Some((
                cluster.id,
                cluster.public_keys.into_iter().find(|key| key.kind == kind.label())?.public,
            ))
        });
        let published: String = self.choose(kind, keys.collect())?;
        ensure!(
            !published.is_empty(),
            "the issuer has not reached the token that has this key; its log says why"
        );
        Ok(published)
    }

    fn choose<T>(&self, kind: CredentialKind, mut found: Vec<(String, T)>) -> Result<T> {
        ensure!(!found.is_empty(), "the issuer has no `[{kind}]` section for any cluster");
        let wanted = self.cluster.clone().unwrap_or_default();
        let only = (self.cluster.is_none() && found.len() == 1).then_some(0);
        let at = found.iter().position(|(id, _)| **id == *wanted).or(only).ok_or_else(|| {
            let ids: Vec<_> = found.iter().map(|(id, _)| &**id).collect();
            anyhow!("--cluster must be one that has `{kind}`: {}", ids.join(", "))
        })?;
        Ok(found.swap_remove(at).1)
    }
}
