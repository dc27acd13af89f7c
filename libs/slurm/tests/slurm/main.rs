#![cfg(test)]

mod invariants;

use gatepass_slurm::{
    JobId, pattern, queries,
    submission::{Environment, Sbatch, Submission, srun},
};
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
};

fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(Into::into).collect()
}

fn submit(line: &str, header: &str, variables: &[(&str, &str)]) -> Result<Submission, String> {
    let environment: Environment =
        variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    let (words, script, extra) =
        (words(line), format!("#!/bin/sh\n{header}"), ["reservation".into()]);
    let sbatch = Sbatch::read(&words, &environment, &extra).map_err(|why| why.0)?;
    sbatch.finish(script.as_bytes(), environment).map_err(|why| why.0)
}

fn arguments(line: &str, header: &str, variables: &[(&str, &str)]) -> String {
    submit(line, header, variables).unwrap().arguments(&words("chem astro")).unwrap().join(" ")
}

#[test]
fn an_option_reads_the_same_in_each_of_its_forms() {
    let expected = "--hold --time=5 --job-name=sbatch --account=chem";
    for line in ["-Ht5", "-H -t 5", "--hold --time=5", "--hol --time 5", "-t9 -Ht 5 --"] {
        assert_eq!(arguments(line, "", &[]), expected, "{line}");
        assert_eq!(
            arguments("", &format!("\n # a\n#SBATCH {line} # -N2\ntrue\n#SBATCH -N3"), &[]),
            expected
        );
    }
    assert_eq!(arguments("", "", &[("SBATCH_TIMELIMIT", "5"), ("SBATCH_HOLD", "1")]), expected);
}

#[test]
fn flags_win_over_variables_and_those_over_the_script() {
    let header = "#SBATCH -p a -q a -t 1 --mem=1G -J \"a $(b)\"";
    let variables = [("SBATCH_QOS", "b"), ("SBATCH_TIMELIMIT", "2"), ("SBATCH_ACCOUNT", "ASTRO")];
    assert_eq!(
        arguments("-t3 --mem-per-cpu 1m --res=r d/job.sh -N9", header, &variables),
        "--mem-per-cpu=1m --partition=a --qos=b --reservation=r --time=3 --job-name=a___b_ --account=astro"
    );
}

#[test]
fn what_is_refused_is_named() {
    for (line, header, named) in [
        ("--uid=0", "", "--uid"),
        ("", "#SBATCH --export-f=x", "--export-file"),
        ("--licenses=a", "", "--licenses"),
        ("-Z", "", "-Z"),
        ("--ex=a", "", "several"),
        ("-w /etc/hosts", "", "--nodelist"),
        ("-d singleton", "", "--dependency"),
        ("-t", "", "needs a value"),
        ("", "#SBATCH hetjob", "hetjob"),
        ("", "#SBATCH -J 'a", "quote"),
        ("", "true\r\n", "DOS"),
        ("", &"#".repeat(1 << 20), "1 MiB"),
    ] {
        let why = submit(line, header, &[]).unwrap_err();
        assert!(why.contains(named), "{why}");
    }
    assert!(submit("", "", &[("SBATCH_CLUSTERS", "a")]).unwrap_err().contains("--clusters"));
    assert!(submit("", "", &[("SBATCH_WCKEY", "a")]).unwrap_err().contains("SBATCH_WCKEY"));
    assert!(submit("-A bio", "", &[]).unwrap().arguments(&words("chem")).is_err());
    assert!(srun(&words("--mpi=pmi2 a"), Environment::new()).unwrap_err().0.contains("MPI"));
    assert!(queries::scancel(&words("-s KILL")).is_err());
    assert!(queries::scontrol(&words("update jobid=1")).is_err());
}

#[test]
fn export_picks_the_environment() {
    let exported = |line| {
        submit(line, "", &[("A", "1"), ("B", "2")])
            .unwrap()
            .environment
            .into_keys()
            .collect::<String>()
    };
    assert_eq!(
        ["", "--export=NONE", "--export=B,C=3", "--export=ALL,C=3"].map(exported),
        ["AB", "", "BC", "ABC"]
    );
}

#[test]
fn a_job_id_names_one_job() {
    for id in ["7", "7_2", "7_[1-3,9]", "7.0", "7_2.batch"] {
        assert_eq!(JobId::parse(id).map(|it| (it.job, it.to_string())), Some((7, id.to_owned())));
    }
    for id in ["", "0", "7,8", "7_[1],8", "7+1", "7_", "-7", "7 8", "99999999999"] {
        assert_eq!(JobId::parse(id), None, "{id}");
    }
    let waits_for = submit("-d afterok:7:8_1+5?after:9", "", &[]).unwrap().dependencies();
    assert_eq!(waits_for.iter().map(|it| it.job).collect::<Vec<_>>(), [7, 8, 9]);
}

#[test]
fn a_pattern_is_filled_in_as_slurm_does() {
    let expand = |it| pattern::expand(it, |name| (name == "SLURM_JOB_ID").then(|| "42".into()));
    assert_eq!(["%j-%4A.%s%%%q", r"a\%j%j", "%"].map(expand), ["42-0042.batch%%q", "a%j%j", "%"]);
    assert_eq!(
        ["o-%2t", "o-%j", "%%t"].map(|it| pattern::differs_by(it, &pattern::OF_A_TASK)),
        [true, false, false]
    );
}

/// Words that are often options, so that most cases get past the first.
fn word() -> impl Strategy<Value = String> {
    let names = "acc|array|chdir|comment|dep|export|format|gres|job-name|jobs|name|nodel|o|res|time|uid|user|wrap";
    prop_oneof![
        proptest::string::string_regex(&format!("--({names})=[a-c0-9_:,/ $%\\[\\]-]{{0,6}}"))
            .unwrap(),
        "-[AHJNadjnoptuw]{1,2}[a-c0-9/_,]{0,3}",
        "show|job|hostnames|chem|[0-9_.,\\[\\]-]{1,6}",
        ".{0,6}",
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn slurm_is_given_only_harmless_arguments(
        words in vec(word(), 0..4),
        lines in vec(word(), 0..3),
        environment in btree_map("SBATCH_(ACCOUNT|OUTPUT|EXPORT|JOB_NAME|GRES)|A", word(), 0..2),
    ) {
        let script = format!("#!/bin/sh\n#SBATCH {}", lines.join("\n#SBATCH "));
        invariants::check(&words, script.as_bytes(), &environment);
    }

    #[test]
    fn what_is_written_for_slurm_reads_back_the_same(words in vec(word(), 0..4)) {
        let rebuilt = |words: &[String]| {
            let job = Sbatch::read(words, &Environment::new(), &[])?.finish(b"#!/bin/sh", Environment::new())?;
            job.arguments(&[])
        };
        if let Ok(first) = rebuilt(&words) {
            prop_assert_eq!(rebuilt(&first), Ok(first));
        }
    }
}
