//! The one binary: wiring and commands, with no rules of its own.

mod accounts;
mod admin;
mod config;
mod dev;
mod doctor;
mod import;
mod keys;
mod resources;
mod seal;
mod serve;
mod setup;

use std::{num::NonZeroU8, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use config::Config;
use gatepass_model::text;
use gatepass_output::{self as output, Output};
use mimalloc::MiMalloc;
use tokio::runtime::Builder;
use zeroizing_alloc::ZeroAlloc;

/// A password also passes through the buffers of HTTP, gRPC and TLS, which `secrecy` cannot reach.
#[global_allocator]
static WIPE_ON_FREE: ZeroAlloc<MiMalloc> = ZeroAlloc(MiMalloc);

/// Gives science gateways their users' short-lived certificates, and never their passwords.
#[derive(Parser)]
#[command(name = "gatepass", version)]
struct Cli {
    /// The config file
    #[arg(long, global = true, env = "GATEPASS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print data as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run everything on this machine, with a demo gateway
    Dev(Box<dev::Arguments>),
    /// Make the internal CA, the identities, and a config for each host
    Init(Box<setup::init::Arguments>),
    /// Make, renew or shut out the identities that `init` began
    Identity(setup::identity::Arguments),
    /// Run a component, or all that the config has
    Serve {
        /// What this process runs
        #[arg(value_parser = ["edge", "registry", "transactions", "issuer", "admin-ui", "all"])]
        component: String,
        /// Threads that answer requests. One costs the least CPU; add more when it is always busy
        #[arg(long, default_value = "1", value_name = "N")]
        threads: NonZeroU8,
    },
    /// Work with the config file
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Test the live set-up, and say how to mend what fails
    Doctor(doctor::Arguments),
    /// Bring the databases' schemas up to date, as the tables' owner
    Migrate,
    /// Prepare a database that was restored from a backup. Run it as the tables' owner, before starting
    Recover,
    /// Add, review and change gateways
    #[command(subcommand)]
    Gateway(admin::gateway::Command),
    /// Manage the accounts that sign in to admin-ui
    #[command(subcommand)]
    Staff(admin::staff::Command),
    /// Search the ledger, newest first, or verify it
    Ledger(admin::ledger::Arguments),
    /// See and dismiss signs of misuse
    #[command(subcommand)]
    Alert(admin::alert::Command),
    /// See and end OAuth 2 grants
    #[command(subcommand)]
    Grant(admin::user::GrantCommand),
    /// Suspend and resume users
    #[command(subcommand)]
    User(admin::user::UserCommand),
    /// Bring gateways in from another server
    #[command(subcommand)]
    Import(import::Command),
    /// Manage the built-in CA's accounts, on the issuer's host
    #[command(subcommand)]
    Account(accounts::Command),
    /// Manage the keys that sign ID tokens
    #[command(subcommand)]
    Oauth2(keys::Oauth2Command),
    /// Manage the clusters' SSH CAs, or revoke a certificate
    #[command(subcommand)]
    Ssh(keys::SshCommand),
    /// Manage the keys that sign a cluster's Slurm tokens
    #[command(subcommand)]
    Slurm(keys::SlurmCommand),
    /// Manage the keys that sign tokens for storage and APIs
    #[command(subcommand)]
    Resource(resources::Command),
    /// Manage the keys that seal grants and sign the ledger, on the issuer's host
    #[command(subcommand)]
    Seal(seal::Command),
    #[command(flatten)]
    Help(gatepass_help::Command),
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Check the config and every file that it names, without the network
    Check,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = match cli.command {
        Command::Serve { threads, .. } if threads.get() > 1 => {
            Builder::new_multi_thread().worker_threads(threads.get().into()).enable_all().build()
        }
        _ => Builder::new_current_thread().enable_all().build(),
    };
    match runtime.context("cannot start").and_then(|runtime| runtime.block_on(Box::pin(run(cli)))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("gatepass: {}", text::printable(&output::causes(&error)));
            ExitCode::FAILURE
        }
    }
}

async fn run(Cli { config, json, command }: Cli) -> Result<()> {
    let output = Output { json };
    let config = || {
        Config::load(
            config.as_deref().context("name a config file with --config or GATEPASS_CONFIG")?,
        )
    };
    let connect = || admin::Admin::new(&config()?, output);
    match command {
        Command::Dev(arguments) => dev::run(*arguments, output).await,
        Command::Init(arguments) => setup::init::run(*arguments, output),
        Command::Identity(arguments) => setup::identity::run(arguments, output),
        Command::Serve { component, .. } => serve::run(&config()?, &component).await,
        Command::Config(ConfigCommand::Check) => {
            let config = config()?;
            let sections = config.check()?;
            let warnings =
                [doctor::clusters::warnings(&config), resources::warnings(&config)].concat();
            for warning in &warnings {
                eprintln!("Warning: {warning}");
            }
            output.done(
                &serde_json::json!({ "valid": true, "roles": sections, "warnings": warnings }),
                &format!("The config is valid for: {}.", sections.join(", ")),
            )
        }
        Command::Doctor(arguments) => doctor::run(&config()?, arguments, output).await,
        Command::Migrate => serve::migrate(&config()?, output).await,
        Command::Recover => serve::recover(&config()?, output).await,
        Command::Gateway(command) => admin::explain(connect()?.gateway(command).await),
        Command::Staff(command) => admin::explain(connect()?.staff(command).await),
        Command::Ledger(arguments) => admin::explain(connect()?.ledger(arguments).await),
        Command::Alert(command) => admin::explain(connect()?.alert(command).await),
        Command::Grant(command) => admin::explain(connect()?.grant(command).await),
        Command::User(command) => admin::explain(connect()?.user(command).await),
        Command::Import(command) => admin::explain(import::run(&connect()?, command).await),
        Command::Account(command) => accounts::run(&config()?, command, output).await,
        Command::Seal(command) => admin::explain(seal::run(&config()?, command, output).await),
        Command::Oauth2(command) => keys::oauth2(&config()?, command, output),
        Command::Ssh(command) => admin::explain(keys::ssh(&config()?, command, output).await),
        Command::Slurm(command) => admin::explain(keys::slurm(&config()?, command, output).await),
        Command::Resource(command) => resources::run(&config()?, command, output),
        Command::Help(command) => command.run::<Cli>(),
    }
}
