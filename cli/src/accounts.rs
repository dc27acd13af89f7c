//! `gatepass account`: the built-in CA's users.

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use gatepass_issuer::Accounts;
use gatepass_secrets::password;
use serde_json::json;

use crate::{admin::password::PasswordSource, config::Config, output::Output};

#[derive(Subcommand)]
pub enum Command {
    /// Add an account
    Add {
        /// The user's name
        name: String,
        /// For a user who signs in only through a provider
        #[arg(long, conflicts_with = "password_file")]
        no_password: bool,
        #[command(flatten)]
        source: PasswordSource,
    },
    /// List the accounts
    List,
    /// Remove an account
    Remove {
        /// The user's name
        name: String,
    },
    /// Set an account's password
    Password {
        /// The user's name
        name: String,
        #[command(flatten)]
        source: PasswordSource,
    },
}

pub async fn run(config: &Config, command: Command, output: Output) -> Result<()> {
    let issuer = config.issuer.as_ref();
    ensure!(
        issuer.is_none_or(|issuer| issuer.ldap.is_none()),
        "this site's accounts are in its directory, `[issuer.ldap]`"
    );
    let path = issuer
        .and_then(gatepass_issuer::Config::accounts_file)
        .context("the config has no `[issuer.builtin]` section with `accounts`")?;
    let (name, done) = match command {
        Command::List => {
            let accounts = Accounts::read(path)?;
            let records = accounts
                .list()
                .map(|(name, has_password)| json!({ "name": name, "has_password": has_password }));
            return output.list(
                records.collect(),
                &["name", "has_password"],
                "There are no accounts.",
            );
        }
        Command::Add { name, no_password, source } => {
            let hash = if no_password { None } else { Some(password::hash(source.read()?).await?) };
            Accounts::edit(path, |accounts| accounts.add(&name, hash))?;
            (name, "Added")
        }
        Command::Remove { name } => {
            Accounts::edit(path, |accounts| accounts.remove(&name))?;
            (name, "Removed")
        }
        Command::Password { name, source } => {
            let hash = Some(password::hash(source.read()?).await?);
            Accounts::edit(path, |accounts| {
                accounts.remove(&name).and_then(|()| accounts.add(&name, hash))
            })?;
            (name, "Set the password of")
        }
    };
    output.done(&json!({ "name": name }), &format!("{done} {name}."))
}
