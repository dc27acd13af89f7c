//! `gatepass-login`: one sign-in, and then `ssh CLUSTER` works until the grant ends.

mod agent;
mod browser;
mod cluster;
mod confinement;
mod device;
mod files;
mod folder;
mod host_keys;
mod include;
mod key;
mod logout;
mod profile;
mod program;
mod proxy;
mod renew;
mod shell;
mod sign_in;
mod site;
mod ssh_config;
mod state;
mod status;
mod token;

use std::{
    path::PathBuf,
    process::ExitCode,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::Result;
use clap::{Parser, Subcommand};
use gatepass_model::text;
use profile::Profile;

/// Signs in to your computing centre, so that `ssh CLUSTER` works for days with no password.
#[derive(Parser)]
#[command(version, subcommand_negates_reqs = true, arg_required_else_help = true)]
#[command(
    override_usage = "gatepass-login [OPTIONS] <URL>\n       gatepass-login <COMMAND> [OPTIONS]"
)]
struct Cli {
    #[command(flatten)]
    sign_in: sign_in::Arguments,
    /// Keep everything in this folder, and leave your own ssh config alone [default: ~/.ssh/gatepass]
    #[arg(long, global = true, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Keep a second site or account beside the first. Its clusters are then `ssh CLUSTER.NAME`
    #[arg(long, global = true, value_name = "NAME", default_value = profile::DEFAULT, value_parser = Profile::parse_name)]
    profile: String,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Get new certificates if they are due. It prints nothing unless something is wrong
    Renew(renew::Arguments),
    /// Get a token for the site's storage or an API, and put it where the WLCG's clients look
    Token(token::Arguments),
    /// Show what is held, and until when
    Status {
        /// Print it as JSON
        #[arg(long)]
        json: bool,
    },
    /// End the grant, and remove what was written
    Logout {
        /// Remove it even if the site cannot be told
        #[arg(long)]
        force: bool,
    },
    /// Give ssh the keys of a host
    #[command(hide = true)]
    HostKeys(host_keys::Arguments),
    #[command(flatten)]
    Help(gatepass_help::Command),
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            warn(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(Cli { sign_in, dir, profile, command }: Cli) -> Result<()> {
    let profile = || Profile::open(dir, &profile);
    match command {
        None => block_on(sign_in::run(&profile()?, sign_in)),
        Some(Command::Renew(arguments)) => renew::run(&profile()?, &arguments),
        Some(Command::Token(arguments)) => block_on(token::run(&profile()?, arguments)),
        Some(Command::Status { json }) => status::run(&profile()?, json),
        Some(Command::Logout { force }) => block_on(logout::run(&profile()?, force)),
        Some(Command::HostKeys(arguments)) => {
            profile().map(|profile| host_keys::run(&profile, &arguments))
        }
        Some(Command::Help(command)) => command.run::<Cli>(),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// The message may quote the site, which must not be able to drive the terminal.
fn warn(message: &str) {
    eprintln!("gatepass-login: {}", text::printable(message));
}

fn now() -> i64 {
    unix_seconds(SystemTime::now())
}

fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}
