//! The ways into a sandbox: an SSH command, a batch job, and a task of a job.

use std::{env, ffi::OsString, fs, path::Path, process};

use anyhow::{Context, Result, ensure};
use gatepass_model::{
    confinement::{Access, Confinement},
    node::{Confined, Label},
};
use gatepass_slurm::submission::Environment;
use serde_json::json;

use crate::{
    Output,
    broker::Broker,
    config::{self, Config},
    run::{LABEL_VARIABLE, ORIGINAL},
    sandbox::{self, Account, Plan, Program, Settings, Task},
};

/// The rest of a login's environment may hold the user's secrets, from their start-up files.
const FROM_LOGIN: [&str; 9] = [
    "COLORTERM",
    "GIT_PROTOCOL",
    "LANG",
    "LANGUAGE",
    "PATH",
    "SSH_CLIENT",
    "SSH_CONNECTION",
    "TERM",
    "TZ",
];
/// Slurm's own variables begin with `SLURM`. These others say which GPUs a job has.
const FROM_SLURM: [&str; 4] =
    ["CUDA_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK"];

pub fn command(
    confined: Confined,
    label: &Label,
    line: Option<OsString>,
    is_forced: bool,
) -> Result<()> {
    let Config { sandbox: settings, slurm, .. } = Config::load()?;
    let mut environment = variables(|name| {
        FROM_LOGIN.contains(&name) || name.starts_with("LC_") || is_forced && name == ORIGINAL
    });
    environment.insert(LABEL_VARIABLE.to_owned(), label.to_string());
    let task = Task::new(Program::Shell { line }, environment, None);
    process::exit(run(&Plan { confined, settings, slurm, task })?.into())
}

pub fn job(script: &Path) -> Result<()> {
    in_job(Plan::from_script(&fs::read_to_string(script).context("cannot read the job's script")?)?)
}

pub fn task() -> Result<()> {
    in_job(Plan::from_variables()?)
}

/// A compute node has no config, and its sandboxes get the login node's settings.
pub fn check(output: Output) -> Result<()> {
    let settings = if Path::new(config::PATH).exists() {
        Config::load()?.sandbox
    } else {
        Settings::default()
    };
    let confinement = Confinement { access: Access::Files, ..Confinement::default() };
    let task =
        Task::new(Program::Step { words: vec!["/bin/true".into()] }, Environment::new(), None);
    let confined = Confined { confinement, owner: String::new() };
    let status = run(&Plan { confined, settings, slurm: None, task })?;
    ensure!(status == 0, "a sandbox can be made, but /bin/true failed in it");
    output.done(&json!({ "sandbox": true }), "This account can make a sandbox on this host.")
}

fn in_job(mut plan: Plan) -> Result<()> {
    // The first is a credential, and the second is the broker's folder and not the client's.
    let is_wanted = |name: &str| {
        FROM_SLURM.contains(&name)
            || name.starts_with("SLURM") && !["SLURM_JWT", "SLURM_SUBMIT_DIR"].contains(&name)
    };
    plan.task.environment.extend(variables(is_wanted));
    let job = env::var("SLURM_JOB_ID").unwrap_or_default();
    process::exit(run(&plan).with_context(|| format!("job {job}"))?.into())
}

fn run(plan: &Plan) -> Result<u8> {
    sandbox::close_inherited_files()?;
    let account = Account::own()?;
    let broker = Broker::new(plan, &account)?;
    let sandbox = sandbox::start(plan, &account, &broker.socket())?;
    broker.serve_until(|| sandbox.wait())
}

pub fn variables(is_wanted: impl Fn(&str) -> bool) -> Environment {
    let texts = env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    texts.filter(|(name, _)| is_wanted(name)).collect()
}
