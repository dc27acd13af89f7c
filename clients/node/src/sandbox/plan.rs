//! All that a sandbox is made from. It travels with a job, so a compute node needs no config.

use std::{env, ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use gatepass_model::node::Confined;
use gatepass_slurm::{Options, submission::Environment};
use rustix::{
    fs::Mode,
    process::{Resource, Rlimit, getrlimit, setrlimit, umask},
};
use serde::{Deserialize, Serialize};

use crate::slurm::Slurm;

const VARIABLE: &str = "GATEPASS_PLAN_";
/// Linux allows 128 KiB in one variable.
const VARIABLE_BYTES: usize = 100_000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub confined: Confined,
    pub settings: Settings,
    pub slurm: Option<Slurm>,
    pub task: Task,
}

/// `[sandbox]` in the config.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub enabled: bool,
    pub bubblewrap: PathBuf,
    /// Beside `/usr` and `/etc`. One that a host lacks is left out there.
    pub read_only: Vec<PathBuf>,
    /// Patterns for the devices that jobs get.
    pub devices: Vec<String>,
    /// The long names of more options that `sbatch` takes.
    pub sbatch_options: Vec<String>,
}

/// What runs inside. All of it may be the client's, so nothing outside acts on it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Task {
    pub program: Program,
    pub environment: Environment,
    /// With `None`, it is the home.
    pub directory: Option<PathBuf>,
    pub streams: Streams,
    pub inherited: Option<Inherited>,
}

/// What Slurm would have passed on from the process that submitted.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Inherited {
    umask: u32,
    /// With `None`, it is unlimited.
    stack_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub enum Program {
    /// With no line, it is a login shell.
    Shell {
        line: Option<OsString>,
    },
    Batch {
        script: Script,
        arguments: Vec<String>,
    },
    Step {
        words: Vec<String>,
    },
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Script(pub Vec<u8>);

/// Slurm's patterns for files. A stream that has none is inherited.
#[derive(Default, Serialize, Deserialize)]
pub struct Streams {
    pub input: Option<String>,
    pub output: Option<String>,
    pub error: Option<String>,
    pub append: bool,
}

impl Plan {
    /// A batch script whose interpreter is this program. Slurm finds nothing in it to parse.
    pub fn to_script(&self, program: &str) -> Result<String> {
        Ok(format!("#!{program} job\n{}\n", self.encode()?))
    }

    pub fn from_script(script: &str) -> Result<Self> {
        Self::decode(script.lines().last().unwrap_or_default())
    }

    /// For a step. On a command line, every user of the node could read the client's environment.
    pub fn to_variables(&self) -> Result<Vec<(String, String)>> {
        let text = self.encode()?;
        let parts = text.as_bytes().chunks(VARIABLE_BYTES).map(String::from_utf8_lossy);
        Ok(parts
            .enumerate()
            .map(|(index, part)| (format!("{VARIABLE}{index}"), part.into()))
            .collect())
    }

    pub fn from_variables() -> Result<Self> {
        Self::decode(
            &(0..u8::MAX)
                .map_while(|index| env::var(format!("{VARIABLE}{index}")).ok())
                .collect::<String>(),
        )
    }

    fn encode(&self) -> Result<String> {
        Ok(BASE64_STANDARD.encode(serde_json::to_vec(self)?))
    }

    fn decode(text: &str) -> Result<Self> {
        let plan =
            BASE64_STANDARD.decode(text).ok().and_then(|json| serde_json::from_slice(&json).ok());
        plan.context("this gatepass-node cannot read the job's terms, and may need an upgrade")
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            bubblewrap: "/usr/bin/bwrap".into(),
            read_only: Vec::new(),
            devices: ["/dev/nvidia*", "/dev/kfd", "/dev/dri"].map(Into::into).into(),
            sbatch_options: Vec::new(),
        }
    }
}

impl Task {
    pub fn new(program: Program, environment: Environment, directory: Option<PathBuf>) -> Self {
        Self { program, environment, directory, streams: Streams::default(), inherited: None }
    }
}

impl Inherited {
    pub fn own() -> Self {
        // It can be read only by setting it.
        let mask = umask(Mode::empty());
        umask(mask);
        Self { umask: mask.bits(), stack_bytes: getrlimit(Resource::Stack).current }
    }

    pub fn apply(self) {
        umask(Mode::from_bits_truncate(self.umask));
        let maximum = getrlimit(Resource::Stack).maximum;
        let current = [self.stack_bytes, maximum].into_iter().flatten().min();
        setrlimit(Resource::Stack, Rlimit { current, maximum }).ok();
    }
}

impl From<&Options> for Streams {
    fn from(options: &Options) -> Self {
        let pattern = |name| match options.get(name)? {
            "all" if name == "input" => None,
            "none" => Some("/dev/null".to_owned()),
            pattern => Some(pattern.to_owned()),
        };
        let append = options.get("open-mode") == Some("append");
        Self { input: pattern("input"), output: pattern("output"), error: pattern("error"), append }
    }
}

impl From<Script> for String {
    fn from(Script(bytes): Script) -> Self {
        BASE64_STANDARD.encode(bytes)
    }
}

impl TryFrom<String> for Script {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(Self)
    }
}
