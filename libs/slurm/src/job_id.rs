//! A job as commands name it: `7`, a task `7_2`, tasks `7_[1-3]`, or a step `7.0`.

use std::fmt;

use crate::value::is_number;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JobId {
    /// Whoever has this job has all that the id names.
    pub job: u32,
    part: String,
}

impl JobId {
    pub fn parse(text: &str) -> Option<Self> {
        let (job, part) = text.split_at(text.find(['_', '.']).unwrap_or(text.len()));
        let (tasks, step) = part.split_once('.').unwrap_or((part, "0"));
        let are_tasks = match tasks.strip_prefix("_[").and_then(|it| it.strip_suffix(']')) {
            Some(ranges) => ranges.split([',', '-']).all(is_number),
            None => tasks.is_empty() || tasks.strip_prefix('_').is_some_and(is_number),
        };
        let is_sound = is_number(job)
            && are_tasks
            && part.len() <= 200
            && (is_number(step) || step == "batch");
        Some(Self {
            job: job.parse().ok().filter(|&job| is_sound && job > 0)?,
            part: part.to_owned(),
        })
    }

    /// With commas between them, which leaves no room for a list of tasks in one.
    pub fn list(text: &str) -> Option<Vec<Self>> {
        let ids = text
            .split(',')
            .filter(|id| !id.is_empty())
            .map(Self::parse)
            .collect::<Option<Vec<_>>>()?;
        (!ids.is_empty()).then_some(ids)
    }
}

impl From<u32> for JobId {
    fn from(job: u32) -> Self {
        Self { job, part: String::new() }
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.job, self.part)
    }
}
