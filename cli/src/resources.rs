//! `gatepass resource`, and what `config check` says of resources.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use gatepass_config::MAX_TOKEN_MINUTES;
use gatepass_issuer::{
    keys::{Algorithm, Key},
    signers::jwt::ES256,
};
use gatepass_model::{ResourceId, time};

use crate::{config::Config, keys, output::Output};

/// By then the last key's tokens have expired, and a service has had time to fetch the next key.
const BETWEEN_ROTATIONS: Duration = Duration::from_mins(MAX_TOKEN_MINUTES as u64);

#[derive(Subcommand)]
pub enum Command {
    /// Put the next key to use and make another, or make the file. Run it on the issuer's host
    RotateKey {
        /// The resource, as `[resources.ID]` names it
        id: ResourceId,
        /// Of the new key [default: that of the next key, or RS256]
        #[arg(long, value_parser = ["RS256", "ES256"], ignore_case = true)]
        algorithm: Option<String>,
        /// Do it though the last rotation was under an hour ago
        #[arg(long)]
        force: bool,
    },
}

pub fn run(
    config: &Config,
    Command::RotateKey { id, algorithm, force }: Command,
    output: Output,
) -> Result<()> {
    keys::check_is_issuer(config)?;
    let resource = config.features.resources.get(&id);
    let resource =
        resource.with_context(|| format!("the config has no `[resources.{id}]` section"))?;
    let path = resource.signing_keys.only_file().context(keys::NOT_ONE_FILE)?;
    let old = if path.exists() { Key::read_all(path)? } else { Vec::new() };
    // A file that has never been rotated has had its next key from the start.
    if old.len() > 2 && !force {
        let wait = BETWEEN_ROTATIONS
            .saturating_sub(path.metadata()?.modified()?.elapsed().unwrap_or_default());
        ensure!(
            wait.is_zero(),
            "the service may not have the next key yet; wait {}, or give --force",
            time::wait_in_words(wait.as_secs().cast_signed())
        );
    }
    let is_ecdsa = match algorithm {
        Some(name) => name.eq_ignore_ascii_case("ES256"),
        None => old.get(1).or(old.first()).is_some_and(|key| key.public.algorithm == ES256),
    };
    let allowed = if is_ecdsa { [ES256, Algorithm::Rsa] } else { [Algorithm::Rsa, ES256] };
    let next =
        " Before you rotate again, restart any service that reads its keys only as it starts.";
    keys::rotate(path, &allowed, next, output)
}

pub fn warnings(config: &Config) -> Vec<String> {
    let paths = config
        .features
        .resources
        .iter()
        .flat_map(|(id, it)| it.prefix_paths().into_iter().map(move |path| (id, path)));
    let warn = |(id, path): (_, &str)| {
        format!(
            "resource {id}: XRootD before 5.6.9 takes {path} as a plain prefix, so alice's token would open alice2's files. Use {}/files, or a newer XRootD.",
            path.trim_end_matches('/')
        )
    };
    paths.map(warn).collect()
}
