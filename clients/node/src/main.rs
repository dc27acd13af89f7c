//! `gatepass-node`: ends on a cluster's node what has been ended at Gatepass.
//!
//! sshd calls `principals`, which records whose certificate each connection has. The certificate starts
//! each command through `run`, which tells `watch` of the session. `watch` follows the signed log.
//! For a confined grant, `run` starts the command in a `sandbox`, and is its `broker` for Slurm.

mod broker;
mod config;
mod confined;
mod connection;
mod doctor;
mod folders;
mod init;
mod jobs;
mod log;
mod principals;
mod process;
mod program;
mod run;
mod sandbox;
mod session;
mod shell;
mod slurm;
mod sshd;
mod watch;

use std::{
    ffi::OsString,
    path::PathBuf,
    process::ExitCode,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use config::Config;
use gatepass_model::text;
use gatepass_output::{self as output, Output};

/// Confines a Gatepass grant, closes its SSH connections when it ends, and labels and stops its jobs.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Print data as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write /etc/gatepass/node.toml, and the files that sshd will read
    Init(init::Arguments),
    /// Print the lines that go first in sshd's config
    SshdConfig,
    /// Follow the signed log of revocations, and act on it. It runs as root, in the foreground
    Watch,
    /// Check the set-up, and prove it with a login that is then closed
    Doctor(doctor::Arguments),
    /// List the Slurm jobs that grants have submitted, with totals
    Jobs(jobs::Arguments),
    /// Check that this account can make a sandbox on this host, such as a compute node
    CheckSandbox,
    /// Tell sshd which principals a user accepts, and record the connection
    #[command(hide = true)]
    Principals(principals::Arguments),
    /// Start a certificate's command
    #[command(hide = true)]
    Run { terms: Vec<String> },
    /// Start a confined job, from the script that the broker wrote
    #[command(hide = true)]
    Job { script: PathBuf },
    /// Start a confined task of a job
    #[command(hide = true)]
    Task,
    /// Become one of the broker's commands, which must not outlive it
    #[command(hide = true)]
    UntilParentEnds { program: PathBuf, arguments: Vec<OsString> },
    /// Start the command, inside its sandbox
    #[command(hide = true)]
    Enter,
    #[command(flatten)]
    Help(gatepass_help::Command),
}

fn main() -> ExitCode {
    if let Some(command) = broker::shim::called_as() {
        return broker::shim::run(command);
    }
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            warn(&output::causes(&error));
            ExitCode::FAILURE
        }
    }
}

fn run(Cli { json, command }: Cli) -> Result<()> {
    let output = Output { json };
    match command {
        Command::Init(arguments) => need_root().and_then(|()| init::run(arguments, output)),
        Command::SshdConfig => sshd::print_lines(&Config::load()?, output),
        Command::Watch => need_root().and_then(|()| watch::run()),
        Command::Doctor(arguments) => need_root().and_then(|()| doctor::run(&arguments, output)),
        Command::Jobs(arguments) => jobs::run(&arguments, output),
        Command::Principals(arguments) => principals::run(&arguments),
        Command::Run { terms } => run::run(&terms),
        Command::CheckSandbox => confined::check(output),
        Command::Job { script } => confined::job(&script),
        Command::Task => confined::task(),
        Command::UntilParentEnds { program, arguments } => {
            program::exec_until_parent_ends(&program, &arguments)
        }
        Command::Enter => sandbox::enter(),
        Command::Help(command) => command.run::<Cli>(),
    }
}

fn need_root() -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "run this as root");
    Ok(())
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// The message may quote the edge, which must not be able to drive the terminal.
fn warn(message: &str) {
    eprintln!("gatepass-node: {}", text::printable(message));
}

fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}
