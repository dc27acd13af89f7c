//! `gatepass seal`: the keys with which the issuer seals grants and signs the ledger.

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use gatepass_issuer::{Maintenance, Tally};
use serde_json::json;

use crate::{
    config::Config,
    output::{self, Output},
};

#[derive(Clone, Copy, Subcommand)]
pub enum Command {
    /// Make the sealing keys, and seal the grants that are already there
    Grants {
        /// Seal unsealed grants though the site has sealed before. A forged grant would be among them
        #[arg(long)]
        force: bool,
    },
    /// Put the next key to use and make another. No grant is lost
    RotateKey {
        /// Replace every key and end every grant, since any of them may be forged
        #[arg(long)]
        leaked: bool,
    },
}

pub async fn run(config: &Config, command: Command, output: Output) -> Result<()> {
    let issuer = config
        .issuer
        .as_ref()
        .context("only the issuer holds these keys, and the config has no `[issuer]` section")?;
    let seals = Maintenance::new(issuer, &config.services, &config.features)?;
    let path = seals.path.display();
    let copy = format!(" Copy {path} to every other issuer, and back it up.");
    let next = match command {
        Command::Grants { force } => {
            let (had_keys, before) = (seals.keys()?.is_some(), seals.tally().await?);
            ensure!(
                force || had_keys || before.bad == 0,
                "there is no {path}, but {} grants have seals. Copy it from another issuer or a backup. With --force, those grants are lost",
                before.bad
            );
            ensure!(
                force || !had_keys || before.unsealed == 0,
                "this site already seals, yet {} grants have no seal. If an issuer without the keys made them, give --force. If not, someone has forged them",
                before.unsealed
            );
            if force || !had_keys {
                seals.adopt().await?;
            }
            if had_keys { "" } else { &copy }
        }
        Command::RotateKey { leaked: true } => {
            let mut progress = output::Progress::default();
            let ended = seals
                .replace_leaked(|ended| progress.show(&format!("Grants ended so far: {ended}")))
                .await?;
            let news = format!(
                "Every key is new. Grants ended: {ended}. Copy {path} at once to every other issuer, which takes forged grants until then, and back it up."
            );
            return output.done(&json!({ "grants_ended": ended, "keys": seals.path }), &news);
        }
        Command::RotateKey { leaked: false } => seals.rotate().await.map(|()| &*copy)?,
    };
    let Tally { sealed, unsealed, bad } = seals.tally().await?;
    let refused = match unsealed + bad {
        0 => String::new(),
        count => format!(" Grants that have no good seal, and are refused: {count}."),
    };
    let data = json!({ "sealed": sealed, "unsealed": unsealed, "bad": bad, "keys": seals.path });
    output.done(&data, &format!("Grants that are sealed: {sealed}.{refused}{next}"))
}
