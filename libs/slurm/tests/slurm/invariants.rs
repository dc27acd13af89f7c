//! What must hold for any input. The fuzz target checks the same.

use gatepass_slurm::{
    pattern, queries,
    submission::{self, Environment, Sbatch},
};

/// With any of these, Slurm would open a file, run a program or act on another job outside the sandbox.
const NEVER: &str = "bb bbf bcast chdir clusters container epilog error export export-file get-user-env gid input jobid \
    jobs mail-user mpi multi-prog nodefile open-mode output prolog pty task-epilog task-prolog uid user wrap x11";

pub fn check(words: &[String], script: &[u8], environment: &Environment) {
    let (accounts, extra) =
        (["chem".to_owned()], ["reservation", "output", "contain"].map(String::from));
    let job = Sbatch::read(words, environment, &extra)
        .and_then(|it| it.finish(script, environment.clone()));
    if let Ok(arguments) = job.and_then(|job| job.arguments(&accounts)) {
        check_arguments(&arguments, false);
        let charged: Vec<_> = arguments.iter().filter(|it| it.starts_with("--account")).collect();
        assert_eq!(charged, ["--account=chem"]);
    }
    if let Ok(arguments) =
        submission::srun(words, environment.clone()).and_then(|it| it.0.arguments(&[]))
    {
        check_arguments(&arguments, false);
    }
    for query in
        [queries::squeue, queries::sacct, queries::scancel].iter().flat_map(|read| read(words))
    {
        check_arguments(&query.options.arguments(), true);
        for id in query.jobs.iter().flatten() {
            let shown = id.to_string();
            assert_eq!(shown.split(['_', '.']).next(), Some(&*id.job.to_string()));
            assert!(!shown.contains(',') || shown.contains("_["));
        }
    }
    if let Ok(options) = queries::sinfo(words) {
        check_arguments(&options.arguments(), true);
    }
    if let Ok(queries::Scontrol::ShowHostnames(Some(hosts))) = queries::scontrol(words) {
        assert!(!hosts.contains('/') && !hosts.starts_with('-'));
    }
    for word in words {
        assert!(pattern::expand(word, |_| Some("7".into())).len() <= 10 * word.len());
    }
}

fn check_arguments(arguments: &[String], has_formats: bool) {
    for argument in arguments {
        let (name, value) = argument.split_once('=').unwrap_or((argument, ""));
        assert!(name.starts_with("--"), "{argument}");
        // Slurm would take the start of a name for the whole.
        let is_never = |never: &str| never.starts_with(&name[2..]);
        assert!(!NEVER.split_whitespace().any(is_never), "{argument}");
        assert!(
            value.chars().all(|c| c.is_ascii() && (!c.is_control() || c == '\t')),
            "{argument}"
        );
        assert!(
            has_formats || !value.contains(['/', '$', '`', '\'', '"', '\\', ';', '<', '>']),
            "{argument}"
        );
    }
}
