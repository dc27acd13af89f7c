#![no_main]

#[path = "../../libs/slurm/tests/slurm/invariants.rs"]
mod invariants;

// The input is a command's words, a script and variables, with a NUL between each and the next.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.split(|&byte| byte == 0).map(String::from_utf8_lossy);
    let [line, header, variables] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let words: Vec<_> = line.split_terminator('\n').map(String::from).collect();
    let variables = variables.lines().filter_map(|line| line.split_once('='));
    let environment = variables.map(|(name, value)| (format!("SBATCH_{name}"), value.into()));
    let script = format!("#!/bin/sh\n#SBATCH {header}");
    invariants::check(&words, script.as_bytes(), &environment.collect());
});
