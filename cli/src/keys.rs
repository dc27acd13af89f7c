//! `gatepass oauth2`, `gatepass ssh` and `gatepass slurm`: the issuer's signing keys.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use gatepass_config::Cluster;
use gatepass_issuer::signers::{jwt, ssh::CaKey};
use gatepass_model::{ClusterId, Interface};
use gatepass_proto::issuer::{ListClustersRequest, key_service_client::KeyServiceClient};
use gatepass_rpc::Role;
use serde_json::json;

use crate::{config::Config, output::Output};

#[derive(Clone, Copy, Subcommand)]
pub enum Oauth2Command {
    /// Put the next key to use and make another, or make the file. Run it on the issuer's host
    RotateKey,
}

#[derive(Subcommand)]
pub enum SshCommand {
    /// Print the line for sshd's `TrustedUserCAKeys`
    CaKey(Which),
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
    rotate(&oauth2.signing_keys, "", output)
}

pub async fn ssh(
    config: &Config,
    SshCommand::CaKey(which): SshCommand,
    output: Output,
) -> Result<()> {
    let line = match config.issuer {
        Some(_) => {
            CaKey::read(
                &which.section(config, Interface::Ssh, |cluster| cluster.ssh.as_ref())?.ca_key,
            )?
            .public_line
        }
        None => which.ask_issuer(config, Interface::Ssh).await?,
    };
    output.done(&json!({ "public_key": line }), &line)
}

pub async fn slurm(config: &Config, command: SlurmCommand, output: Output) -> Result<()> {
    let file = |which: &Which| {
        check_is_issuer(config)?;
        which
            .section(config, Interface::Slurm, |cluster| cluster.slurm.as_ref())
            .map(|slurm| &slurm.signing_keys)
    };
    let jwks = match command {
        SlurmCommand::RotateKey(which) => {
            let next =
                " Before you rotate again, give the cluster the output of `gatepass slurm jwks`.";
            return rotate(file(&which)?, next, output);
        }
        SlurmCommand::Jwks(which) if config.issuer.is_some() => {
            jwt::KeySet::read(file(&which)?)?.jwks
        }
        SlurmCommand::Jwks(which) => which.ask_issuer(config, Interface::Slurm).await?,
    };
    output.done(&jwks.parse()?, &jwks)
}

fn check_is_issuer(config: &Config) -> Result<()> {
    ensure!(
        config.issuer.is_some(),
        "only the issuer holds these keys, and the config has no `[issuer]` section"
    );
    Ok(())
}

fn rotate(path: &Path, next: &str, output: Output) -> Result<()> {
    let kid = jwt::rotate(path)?;
    let news =
        format!("The key {kid} now signs. Copy {} to every other issuer.{next}", path.display());
    output.done(&json!({ "kid": kid }), &news)
}

impl Which {
    fn section<'a, T>(
        &self,
        config: &'a Config,
        interface: Interface,
        part: fn(&Cluster) -> Option<&T>,
    ) -> Result<&'a T> {
        let clusters = config.features.clusters.iter();
        self.choose(
            interface,
            clusters.filter_map(|(id, cluster)| Some((id.to_string(), part(cluster)?))).collect(),
        )
    }

    async fn ask_issuer(&self, config: &Config, interface: Interface) -> Result<String> {
        let mut issuer = KeyServiceClient::new(config.dialer(Role::Admin)?.channel(Role::Issuer)?);
        let clusters = issuer.list_clusters(ListClustersRequest {}).await?.into_inner().clusters;
        let keys = clusters.into_iter().filter_map(|cluster| {
            Some((
                cluster.id,
                cluster.public_keys.into_iter().find(|key| key.kind == interface.label())?.public,
            ))
        });
        self.choose(interface, keys.collect())
    }

    fn choose<T>(&self, interface: Interface, mut found: Vec<(String, T)>) -> Result<T> {
        ensure!(!found.is_empty(), "the issuer has no `[{interface}]` section for any cluster");
        let wanted = self.cluster.clone().unwrap_or_default();
        let only = (self.cluster.is_none() && found.len() == 1).then_some(0);
        let at = found.iter().position(|(id, _)| **id == *wanted).or(only).ok_or_else(|| {
            let ids: Vec<_> = found.iter().map(|(id, _)| &**id).collect();
            anyhow!("--cluster must be one that has `{interface}`: {}", ids.join(", "))
        })?;
        Ok(found.swap_remove(at).1)
    }
}
