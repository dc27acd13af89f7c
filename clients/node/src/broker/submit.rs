//! `sbatch` and `srun`. Slurm is asked to run this program, which makes the sandbox again on the node.

use std::{
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Component, Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use gatepass_slurm::{
    Options, pattern,
    submission::{self, Sbatch, Submission},
};

use super::{Call, ERRORS};
use crate::{
    confined,
    sandbox::{Plan, Program, Script, Streams, Task, memory_file},
    sshd,
};

const MAX_ERRORS_BYTES: u64 = 1 << 20;

impl Call<'_> {
    pub(super) fn sbatch(&self) -> Result<u8> {
        let (request, plan) = (&self.request, self.client.plan);
        let sbatch =
            Sbatch::read(&request.words, &request.environment, &plan.settings.sbatch_options)?;
        if sbatch.asks_for_version() {
            return self.run(self.client.command("sbatch")?.arg("--version"), None);
        }
        let script = sbatch.wrapped_script().map_or_else(|| request.script.clone(), Script);
        let arguments = sbatch.words.iter().skip(1).cloned().collect();
        let job = sbatch.finish(&script.0, request.environment.clone())?;
        let mut command =
            self.submission("sbatch", job.arguments(&plan.confined.confinement.accounts)?)?;
        self.check_dependencies(&job)?;

        let directory = self.job_directory(&job.options)?;
        let mut streams = Streams::from(&job.options);
        let default = if job.options.has("array") { "slurm-%A_%a.out" } else { "slurm-%j.out" };
        streams.output.get_or_insert_with(|| default.to_owned());
        self.check_outputs(&streams, &directory)?;
        // Many scripts go there first, and what they wrote in the empty home would be lost.
        let from =
            if self.is_in_a_folder(&request.directory) { &request.directory } else { &directory }
                .display()
                .to_string();
        let mut task = Task {
            streams,
            ..Task::new(Program::Batch { script, arguments }, job.environment, Some(directory))
        };
        task.environment.insert("SLURM_SUBMIT_DIR".to_owned(), from);

        self.prepare_job_folder()
            .context("cannot make the folder in which Slurm starts this client's jobs")?;
        command.args([format!("--output={ERRORS}"), "--open-mode=append".to_owned()]);
        let script = self.plan_for(task).to_script(&sshd::program()?)?;
        self.run(&mut command, Some(memory_file(script.as_bytes())?.into()))
    }

    pub(super) fn srun(&self) -> Result<u8> {
        let (step, words) =
            submission::srun(&self.request.words, self.request.environment.clone())?;
        let mut command = self.submission("srun", step.arguments(&[])?)?;
        let directory = self.directory(&step.options);
        // The client has opened those that the tasks share.
        let mut streams = Streams::from(&step.options);
        self.check_outputs(&streams, &directory)?;
        for stream in [&mut streams.input, &mut streams.output, &mut streams.error] {
            stream.take_if(|it| !pattern::differs_by(it, &pattern::OF_A_TASK));
        }
        let program = Program::Step { words: words.to_vec() };
        let plan = self
            .plan_for(Task { streams, ..Task::new(program, step.environment, Some(directory)) });
        // These are the job's own, from slurmd. They keep the step within its allocation.
        command
            .envs(confined::variables(|name| name.starts_with("SLURM")))
            .envs(plan.to_variables()?);
        self.run(command.args(["--mpi=none", &sshd::program()?, "task"]), None)
    }

    fn submission(&self, name: &str, arguments: Vec<String>) -> Result<Command> {
        let mut command = self.client.command(name)?;
        // With any other `--export`, Slurm would run the user's start-up files to get an environment.
        command.args(arguments).arg("--export=ALL").arg("--chdir").arg(self.client.job_folder());
        Ok(command)
    }

    fn plan_for(&self, task: Task) -> Plan {
        let task = Task { inherited: Some(self.request.inherited), ..task };
        let Plan { confined, settings, slurm, .. } = self.client.plan;
        Plan { confined: confined.clone(), settings: settings.clone(), slurm: slurm.clone(), task }
    }

    /// Waiting for another's job would tell how that job went.
    fn check_dependencies(&self, job: &Submission) -> Result<()> {
        let mut unknown = job.dependencies();
        if !unknown.is_empty() {
            let queued = self.client.queued_jobs("all")?;
            unknown.retain(|id| !queued.has(id));
        }
        if !unknown.is_empty()
            && let Ok(finished) = self.client.accounted_jobs(Some(&unknown), &Options::default())
        {
            unknown.retain(|id| !finished.has(id));
        }
        ensure!(
            unknown.is_empty(),
            "--dependency names {}, which is not one of this client's jobs",
            unknown[0]
        );
        Ok(())
    }

    /// A job that is submitted from the empty home starts in the first folder, where its output lasts.
    fn job_directory(&self, options: &Options) -> Result<PathBuf> {
        let directory = self.directory(options);
        if self.is_in_a_folder(&directory) {
            return Ok(directory);
        }
        ensure!(!options.has("chdir"), "--chdir must be in one of this client's folders");
        Ok(self.folders().next().unwrap_or_else(|| self.client.account.home.clone()))
    }

    fn is_in_a_folder(&self, path: &Path) -> bool {
        self.folders().any(|folder| path.starts_with(folder))
    }

    fn folders(&self) -> impl Iterator<Item = PathBuf> {
        let confinement = &self.client.plan.confined.confinement;
        confinement
            .folders
            .iter()
            .chain(&confinement.read_folders)
            .map(|it| self.client.account.path_of(it))
    }

    fn directory(&self, options: &Options) -> PathBuf {
        without_dots(&self.request.directory.join(options.get("chdir").unwrap_or(".")))
    }

    /// This guards against loss, and not against escape: the files are opened inside the sandbox.
    fn check_outputs(&self, streams: &Streams, directory: &Path) -> Result<()> {
        let account = self.client.account;
        for pattern in [&streams.output, &streams.error].into_iter().flatten() {
            let path = pattern::expand(pattern, |name| {
                Some(if name == "USER" { account.name.clone() } else { "0".to_owned() })
            });
            let path = without_dots(&directory.join(path));
            let is_kept = self
                .client
                .plan
                .confined
                .confinement
                .folders
                .iter()
                .any(|it| path.starts_with(account.path_of(it)));
            ensure!(
                is_kept || path == Path::new("/dev/null"),
                "the output {} is in no folder that this client can write to",
                directory.join(pattern).display()
            );
        }
        Ok(())
    }

    fn prepare_job_folder(&self) -> Result<()> {
        let folder = self.client.job_folder();
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let errors = File::options().create(true).append(true).open(folder.join(ERRORS))?;
        if errors.metadata()?.len() > MAX_ERRORS_BYTES {
            errors.set_len(0)?;
        }
        Ok(())
    }
}

/// No file is looked at, so no link is followed.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain
}
