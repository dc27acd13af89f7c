//! `sbatch`, and `srun` within a job.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    JobId, Options, Refusal, directives,
    options::{Row, not_allowed},
    value::{
        self,
        Kind::{
            self, Array, Constraint, Count, Dependency, Flag, FlagOr, Hosts, Local, LocalFlag,
            Memory, Names, OneOf, Range, Refused, Text, Time,
        },
    },
};

pub type Environment = BTreeMap<String, String>;

const OUTSIDE: Kind = Refused("Slurm would act on it outside the sandbox");

#[rustfmt::skip]
const BOTH: &[Row<'static>] = &[
    ("nodes", 'N', Range), ("ntasks", 'n', Count), ("ntasks-per-node", ' ', Count), ("tasks-per-node", ' ', Count),
    ("ntasks-per-core", ' ', Count), ("ntasks-per-socket", ' ', Count), ("ntasks-per-gpu", ' ', Count),
    ("cpus-per-task", 'c', Count), ("cpus-per-gpu", ' ', Count), ("threads-per-core", ' ', Count),
    ("mem", ' ', Memory), ("mem-per-cpu", ' ', Memory), ("mem-per-gpu", ' ', Memory),
    ("gres", ' ', Names), ("gpus", 'G', Names), ("gpus-per-node", ' ', Names), ("gpus-per-task", ' ', Names),
    ("gpu-bind", ' ', Names), ("hint", ' ', Names), ("time", 't', Time), ("nodelist", 'w', Hosts),
    ("exclude", 'x', Hosts), ("exclusive", ' ', FlagOr(&["user"])), ("quiet", 'Q', Flag),
    ("distribution", 'm', OneOf(&["block", "cyclic", "block:block", "block:cyclic", "cyclic:block", "cyclic:cyclic"])),
    ("job-name", 'J', Local), ("chdir", 'D', Local), ("export", ' ', Local),
    ("output", 'o', Local), ("error", 'e', Local), ("input", 'i', Local), ("open-mode", ' ', Local),
    // A site cannot allow any of these.
    ("bcast", ' ', OUTSIDE), ("bb", ' ', OUTSIDE), ("bbf", ' ', OUTSIDE), ("clusters", 'M', OUTSIDE),
    ("container", ' ', OUTSIDE), ("container-id", ' ', OUTSIDE), ("epilog", ' ', OUTSIDE), ("export-file", ' ', OUTSIDE),
    ("gid", ' ', OUTSIDE), ("jobid", ' ', OUTSIDE), ("mail-user", ' ', OUTSIDE), ("multi-prog", ' ', OUTSIDE),
    ("nodefile", 'F', OUTSIDE), ("prolog", ' ', OUTSIDE), ("pty", ' ', OUTSIDE), ("task-epilog", ' ', OUTSIDE),
    ("task-prolog", ' ', OUTSIDE), ("uid", ' ', OUTSIDE), ("x11", ' ', OUTSIDE),
];

#[rustfmt::skip]
const SBATCH: &[Row<'static>] = &[
    ("account", 'A', Local), ("partition", 'p', Names), ("qos", 'q', Names), ("constraint", 'C', Constraint),
    ("time-min", ' ', Time), ("begin", 'b', Names), ("deadline", ' ', Names), ("tmp", ' ', Memory),
    ("array", 'a', Array), ("dependency", 'd', Dependency), ("kill-on-invalid-dep", ' ', OneOf(&["yes", "no"])),
    ("signal", ' ', Names), ("mail-type", ' ', Names), ("comment", ' ', Text), ("hold", 'H', Flag),
    ("requeue", ' ', Flag), ("no-requeue", ' ', Flag), ("parsable", ' ', Flag), ("test-only", ' ', Flag),
    ("wait", 'W', Flag), ("version", 'V', Flag), ("wrap", ' ', Local),
    // AiiDA always sends it. The sandbox's home has no start-up files, so it is ignored.
    ("get-user-env", ' ', LocalFlag),
];

#[rustfmt::skip]
const SRUN: &[Row<'static>] = &[
    ("label", 'l', Flag), ("exact", ' ', Flag), ("overlap", ' ', Flag), ("overcommit", 'O', Flag),
    ("unbuffered", 'u', Flag), ("kill-on-bad-exit", 'K', FlagOr(&["0", "1"])), ("wait", 'W', Count),
    ("cpu-bind", ' ', Names), ("mpi", ' ', Local),
];

/// sbatch's variables, without `SBATCH_`, whose options have other names.
const VARIABLES: [(&str, &str); 3] =
    [("TIMELIMIT", "time"), ("ARRAY_INX", "array"), ("MEM_PER_NODE", "mem")];

/// Those that scripts set for srun. It gets the job's own from Slurm.
const SRUN_VARIABLES: [(&str, &str); 3] = [
    ("SRUN_CPUS_PER_TASK", "cpus-per-task"),
    ("SLURM_HINT", "hint"),
    ("SLURM_CPU_BIND", "cpu-bind"),
];

/// An `sbatch` whose script has yet to be read.
pub struct Sbatch<'a> {
    table: Vec<Row<'a>>,
    given: Options,
    /// The script's path and its arguments. With none, the script is `--wrap` or standard input.
    pub words: &'a [String],
}

/// What is to run, and Slurm's options for it.
#[derive(Debug)]
pub struct Submission {
    pub options: Options,
    pub name: String,
    /// The client's, as `--export` leaves it. It is in force only inside the sandbox.
    pub environment: Environment,
}

impl<'a> Sbatch<'a> {
    /// `extra` has the long names of more options that the site allows, each with a plain value.
    pub fn read(
        words: &'a [String],
        environment: &Environment,
        extra: &'a [String],
    ) -> Result<Self, Refusal> {
        let mut table = [BOTH, SBATCH].concat();
        let extra: Vec<_> = extra
            .iter()
            .filter(|name| table.iter().all(|row| !row.0.starts_with(&**name)))
            .collect();
        table.extend(extra.into_iter().map(|name| (&**name, ' ', Names)));
        let mut given = Options::default();
        for (variable, value) in environment {
            let Some(name) = variable.strip_prefix("SBATCH_") else { continue };
            let renamed = VARIABLES.iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
            let name = renamed.unwrap_or_else(|| name.to_ascii_lowercase().replace('_', "-"));
            let row = *table
                .iter()
                .find(|row| row.0 == name && name != "wrap")
                .ok_or_else(|| not_allowed(variable))?;
            given.set(row, Some(&**value).filter(|_| row.2.needs_value()))?;
        }
        let words = given.read(&table, words)?;
        if given.has("wrap") && !words.is_empty() {
            return Err(Refusal(
                "Script arguments are not permitted with the --wrap option.".to_owned(),
            ));
        }
        Ok(Self { table, given, words })
    }

    pub fn asks_for_version(&self) -> bool {
        self.given.has("version")
    }

    pub fn wrapped_script(&self) -> Option<Vec<u8>> {
        Some(format!("#!/bin/sh\n\n{}\n", self.given.get("wrap")?).into())
    }

    /// Flags win over variables, and those over the script's lines.
    pub fn finish(self, script: &[u8], environment: Environment) -> Result<Submission, Refusal> {
        let (mut options, lines) = (Options::default(), directives::words(script)?);
        if let Some(word) = options.read(&self.table, &lines)?.first() {
            return Err(not_allowed(&format!("#SBATCH {word}")));
        }
        let default_name = if self.given.has("wrap") {
            "wrap"
        } else {
            self.words.first().map_or("sbatch", |it| it)
        };
        options.add_all(self.given);
        Submission::new(options, default_name, environment)
    }
}

/// Gives the step, and its command.
pub fn srun(
    words: &[String],
    environment: Environment,
) -> Result<(Submission, &[String]), Refusal> {
    let mut options = Options::default();
    let table = [BOTH, SRUN].concat();
    for row in &table {
        let variable = SRUN_VARIABLES.iter().find(|it| it.1 == row.0);
        if let Some(value) = variable.and_then(|it| environment.get(it.0)) {
            options.set(*row, Some(value))?;
        }
    }
    let command = options.read(&table, words)?;
    let program = command.first().ok_or_else(|| Refusal("no command is given".to_owned()))?;
    let mpi = options.get("mpi").or(environment.get("SLURM_MPI_TYPE").map(String::as_str));
    if mpi.is_some_and(|kind| kind != "none") {
        return Err(Refusal(
            "MPI through srun is not allowed with this access, since PMI can start processes outside the sandbox. mpirun works within one node".to_owned(),
        ));
    }
    Ok((Submission::new(options, program, environment)?, command))
}

impl Submission {
    fn new(options: Options, program: &str, mut environment: Environment) -> Result<Self, Refusal> {
        if options.get("open-mode").is_some_and(|mode| !["append", "truncate"].contains(&mode)) {
            return Err(Refusal("--open-mode must be append or truncate".to_owned()));
        }
        if let Some(export) = options.get("export") {
            let items = || export.split(',').filter(|item| !item.is_empty());
            let is_all = items().any(|item| item.eq_ignore_ascii_case("all"));
            let named: BTreeSet<_> = items().collect();
            environment.retain(|name, _| is_all || named.contains(&**name));
            environment.extend(
                items()
                    .filter_map(|item| item.split_once('='))
                    .map(|(name, value)| (name.into(), value.into())),
            );
        }
        environment.retain(|name, value| {
            !name.is_empty() && !name.contains(['=', '\0']) && !value.contains('\0')
        });
        // A site's prolog and mail get the name, outside the sandbox.
        let name = options
            .get("job-name")
            .unwrap_or_else(|| program.rsplit('/').next().unwrap_or_default());
        let plain =
            |c: char| if c.is_ascii_alphanumeric() || "_.,:+@=-".contains(c) { c } else { '_' };
        let name: String =
            name.trim_start_matches(['-', '.']).chars().take(200).map(plain).collect();
        Ok(Self {
            name: if name.is_empty() { "job".to_owned() } else { name },
            options,
            environment,
        })
    }

    /// The jobs that it waits for.
    pub fn dependencies(&self) -> Vec<JobId> {
        self.options.get("dependency").and_then(value::dependencies).unwrap_or_default()
    }

    /// For Slurm's own command. `accounts` are those that may be charged, or none for any.
    pub fn arguments(&self, accounts: &[String]) -> Result<Vec<String>, Refusal> {
        let asked = self.options.get("account").map(str::to_ascii_lowercase);
        let account = match (asked, accounts) {
            (None, _) => accounts.first().cloned(),
            (Some(asked), []) if Names.accepts(&asked) => Some(asked),
            (Some(asked), _) if accounts.contains(&asked) => Some(asked),
            (Some(_), []) => return Err(Refusal("--account is not an account's name".to_owned())),
            (Some(_), _) => {
                return Err(Refusal(format!(
                    "with this access, --account must be: {}",
                    accounts.join(" or ")
                )));
            }
        };
        let own = [format!("--job-name={}", self.name)]
            .into_iter()
            .chain(account.map(|name| format!("--account={name}")));
        Ok(self.options.arguments().into_iter().chain(own).collect())
    }
}
