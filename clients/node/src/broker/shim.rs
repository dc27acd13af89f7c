//! Inside a sandbox, this program has the names of Slurm's commands, and asks the broker to run them.
//!
//! Nothing here is trusted. It opens the files that the client names, so that the broker never does.

use std::{
    env,
    fs::File,
    io::{self, Read},
    os::fd::{AsFd, OwnedFd},
    path::Path,
    process::ExitCode,
};

use anyhow::{Context, Result, anyhow};
use gatepass_model::text;
use gatepass_slurm::{
    MAX_SCRIPT_BYTES, pattern,
    submission::{self, Sbatch},
};

use super::channel::{self, Request};
use crate::{
    config::Config,
    confined, output,
    sandbox::{Inherited, Script, Streams, open_output},
};

pub const COMMANDS: [&str; 7] =
    ["sacct", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun"];

pub fn called_as() -> Option<&'static str> {
    let path = env::args_os().next()?;
    COMMANDS.into_iter().find(|name| Path::new(&path).ends_with(name))
}

pub fn run(command: &str) -> ExitCode {
    call(command).map_or_else(
        |error| {
            eprintln!("{command}: error: {}", text::printable(&output::causes(&error)));
            ExitCode::FAILURE
        },
        ExitCode::from,
    )
}

fn call(command: &str) -> Result<u8> {
    let words = env::args_os().skip(1).map(|word| word.into_string().ok()).collect::<Option<_>>();
    let mut request = Request {
        command: command.to_owned(),
        words: words.context("with this access, the arguments must be UTF-8")?,
        environment: confined::variables(|_| true),
        directory: env::current_dir().context("cannot tell the working directory")?,
        inherited: Inherited::own(),
        script: Script::default(),
    };
    let mut streams = [
        io::stdin().as_fd().try_clone_to_owned()?,
        io::stdout().as_fd().try_clone_to_owned()?,
        io::stderr().as_fd().try_clone_to_owned()?,
    ];
    match command {
        "sbatch" => request.script = read_script(&request)?,
        "srun" => open_streams(&request, &mut streams)?,
        _ => {}
    }
    channel::connect()?.call(&request, &streams)?.map_err(|why| anyhow!(why))
}

fn read_script(request: &Request) -> Result<Script> {
    let extra = Config::load().map(|config| config.sandbox.sbatch_options).unwrap_or_default();
    let sbatch = Sbatch::read(&request.words, &request.environment, &extra)?;
    let source: Box<dyn Read> = match sbatch.words.first() {
        _ if sbatch.asks_for_version() || sbatch.wrapped_script().is_some() => {
            Box::new(io::empty())
        }
        Some(path) => {
            Box::new(File::open(path).with_context(|| format!("Unable to open file {path}"))?)
        }
        None => Box::new(io::stdin()),
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_SCRIPT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .context("cannot read the script")?;
    Ok(Script(bytes))
}

/// Opens the files that all of a step's tasks share. Each task opens those that are its own.
fn open_streams(request: &Request, [input, output, error]: &mut [OwnedFd; 3]) -> Result<()> {
    let (step, _) = submission::srun(&request.words, request.environment.clone())?;
    let streams = Streams::from(&step.options);
    let shared = |pattern: Option<String>| {
        let pattern = pattern.filter(|it| !pattern::differs_by(it, &pattern::OF_A_TASK))?;
        Some(pattern::expand(&pattern, |name| request.environment.get(name).cloned()))
    };
    if let Some(path) = shared(streams.input) {
        *input = File::open(&path).with_context(|| format!("cannot read {path}"))?.into();
    }
    if let Some(path) = shared(streams.output) {
        *output = open_output(&path, streams.append)?.into();
        *error = output.try_clone()?;
    }
    if let Some(path) = shared(streams.error) {
        *error = open_output(&path, streams.append)?.into();
    }
    Ok(())
}
