//! The patterns of `--output` and its kin. They are filled in, and the files opened, inside the sandbox.

/// What only a task knows, and not the `srun` that starts it.
pub const OF_A_TASK: [&str; 4] =
    ["SLURM_PROCID", "SLURM_NODEID", "SLURMD_NODENAME", "SLURM_STEP_ID"];

/// Whether other values of these variables would give another file.
pub fn differs_by(pattern: &str, variables: &[&str]) -> bool {
    let with =
        |value: &str| expand(pattern, |name| variables.contains(&name).then(|| value.to_owned()));
    with("1") != with("2")
}

/// `variable` gives Slurm's variables. As in Slurm, a backslash turns the symbols off.
pub fn expand(pattern: &str, variable: impl Fn(&str) -> Option<String>) -> String {
    let (mut path, mut characters) = (String::new(), pattern.chars());
    let is_literal = pattern.contains('\\');
    while let Some(character) = characters.next() {
        match character {
            '\\' => path.extend(characters.next()),
            '%' if !is_literal => {
                let rest = characters.as_str();
                let mut after = rest.trim_start_matches(|c: char| c.is_ascii_digit()).chars();
                let width = rest[..rest.len() - after.as_str().len()]
                    .parse()
                    .map_or(0, |it: usize| it.min(10));
                match after.next().and_then(|symbol| value_of(symbol, &variable)) {
                    Some(value) => {
                        let zeros = if value.parse::<u64>().is_ok() {
                            width.saturating_sub(value.len())
                        } else {
                            0
                        };
                        path.push_str(&("0".repeat(zeros) + &value));
                        characters = after;
                    }
                    None => path.push('%'),
                }
            }
            _ => path.push(character),
        }
    }
    path
}

fn value_of(symbol: char, variable: impl Fn(&str) -> Option<String>) -> Option<String> {
    let or = |name, default: &str| variable(name).unwrap_or_else(|| default.to_owned());
    let job = or("SLURM_JOB_ID", "");
    Some(match symbol {
        '%' => "%".to_owned(),
        'j' => job,
        'J' => {
            variable("SLURM_STEP_ID").map_or_else(|| job.clone(), |step| format!("{job}.{step}"))
        }
        'A' => or("SLURM_ARRAY_JOB_ID", &job),
        'a' => or("SLURM_ARRAY_TASK_ID", "4294967294"),
        's' => or("SLURM_STEP_ID", "batch"),
        't' => or("SLURM_PROCID", "0"),
        'n' => or("SLURM_NODEID", "0"),
        'N' => or("SLURMD_NODENAME", ""),
        'u' => or("USER", ""),
        'x' => or("SLURM_JOB_NAME", ""),
        _ => return None,
    })
}
