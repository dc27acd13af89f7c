//! `/etc/gatepass/node.toml`, which `init` writes. It holds no secret.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use gatepass_config::files;
use gatepass_model::text;
use serde::{Deserialize, Serialize};
use ssh_key::{PublicKey, public::KeyData};

use crate::{folders, sandbox, slurm::Slurm};

pub const PATH: &str = "/etc/gatepass/node.toml";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The site's `/oauth2` URL.
    pub site: String,
    /// The CA certificates for it as PEM, in place of the system's.
    pub site_ca: Option<String>,
    pub cluster: String,
    pub ca_keys: Vec<String>,
    /// The log is stale once its signed time is this far from ours.
    #[serde(default = "default_stale_seconds")]
    pub stale_seconds: NonZeroU32,
    pub sshd: Sshd,
    /// Without it, no job is labelled or cancelled from this host.
    pub slurm: Option<Slurm>,
    #[serde(default)]
    pub sandbox: sandbox::Settings,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sshd {
    pub config: PathBuf,
    /// Where the two files that sshd reads are kept.
    pub folder: PathBuf,
    /// The rest are the site's own settings. sshd takes only one of each, so ours must include them.
    pub trusted_user_ca_keys: Option<PathBuf>,
    pub revoked_keys: Option<PathBuf>,
    pub principals_file: Option<String>,
    pub principals_command: Option<String>,
    pub principals_command_user: Option<String>,
    pub keys_command: Option<String>,
    pub strict_modes: Option<bool>,
}

impl Config {
    pub fn load() -> Result<Self> {
        ensure!(
            Path::new(PATH).try_exists().unwrap_or(true),
            "there is no {PATH}; run `gatepass-node init`"
        );
        let text = files::read_text(Path::new(PATH))?;
        let config: Self = toml::from_str(&text).with_context(|| format!("cannot use {PATH}"))?;
        config.ca_keys().with_context(|| format!("cannot use `ca_keys` in {PATH}"))?;
        Ok(config)
    }

    pub fn save(&self) -> Result<()> {
        let folder = Path::new(PATH).parent().context("the config has no folder")?;
        if !folder.exists() {
            folders::create(folder, 0o755)?;
        }
        files::write_public(Path::new(PATH), toml::to_string_pretty(self)?)
    }

    pub fn ca_keys(&self) -> Result<Vec<KeyData>> {
        Ok(read_ca_keys(&self.ca_keys.join("\n"))?.into_iter().map(Into::into).collect())
    }
}

impl Sshd {
    pub fn ca_keys_file(&self) -> PathBuf {
        self.folder.join("ca-keys.pub")
    }

    pub fn revoked_file(&self) -> PathBuf {
        self.folder.join("revoked.krl")
    }
}

/// Reads what `gatepass ssh ca-key` prints. No error quotes the text, which may be a private key.
pub fn read_ca_keys(text: &str) -> Result<Vec<PublicKey>> {
    ensure!(
        !gatepass_pkix::holds_private_key(text.as_bytes()),
        "it holds a private key, which must not be on a node; give the output of `gatepass ssh ca-key`"
    );
    let lines = (1..).zip(text.split(['\n', '\r']).map(text::trim).filter(|line| !line.is_empty()));
    let keys = lines.filter(|(_, line)| !line.starts_with('#')).map(|(number, line)| {
        let words: Vec<_> = line.split_whitespace().take(2).collect();
        PublicKey::from_openssh(&words.join(" ")).ok().filter(|_| !words[0].contains("-cert-")).with_context(|| {
            format!("line {number} is not an SSH public key; give the output of `gatepass ssh ca-key`")
        })
    });
    let keys = keys.collect::<Result<Vec<_>>>()?;
    ensure!(!keys.is_empty(), "it holds no key; give the output of `gatepass ssh ca-key`");
    Ok(keys)
}

pub fn default_stale_seconds() -> NonZeroU32 {
    const { NonZeroU32::new(120).unwrap() }
}
