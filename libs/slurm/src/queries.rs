//! The commands that look at jobs or signal them. The broker adds which jobs.

use crate::{
    JobId, Options, Refusal,
    options::{Row, not_allowed},
    value::Kind::{Flag, Format, Hosts, JobIds, Local, LocalFlag, Names},
};

#[rustfmt::skip]
const SQUEUE: &[Row<'static>] = &[
    ("jobs", 'j', JobIds), ("user", 'u', Local), ("users", ' ', Local), ("me", ' ', LocalFlag), ("account", 'A', Names),
    ("partition", 'p', Names), ("qos", 'q', Names), ("states", 't', Names), ("name", 'n', Names),
    ("format", 'o', Format), ("Format", 'O', Format), ("sort", 'S', Format), ("noheader", 'h', Flag),
    ("long", 'l', Flag), ("array", 'r', Flag), ("all", 'a', Flag), ("start", ' ', Flag), ("noconvert", ' ', Flag),
    ("version", 'V', Flag),
];

#[rustfmt::skip]
const SACCT: &[Row<'static>] = &[
    ("jobs", 'j', JobIds), ("user", 'u', Local), ("allusers", 'a', LocalFlag), ("accounts", 'A', Names),
    ("partition", 'r', Names), ("state", 's', Names), ("name", ' ', Names), ("starttime", 'S', Names),
    ("endtime", 'E', Names), ("format", 'o', Format), ("fields", ' ', Format), ("delimiter", ' ', Format),
    ("units", ' ', Names), ("noheader", 'n', Flag), ("parsable", 'p', Flag), ("parsable2", 'P', Flag),
    ("allocations", 'X', Flag), ("brief", 'b', Flag), ("long", 'l', Flag), ("noconvert", ' ', Flag),
    ("helpformat", 'e', Flag), ("version", 'V', Flag),
];

#[rustfmt::skip]
const SCANCEL: &[Row<'static>] = &[
    ("user", 'u', Local), ("me", ' ', LocalFlag), ("account", 'A', Names), ("partition", 'p', Names),
    ("state", 't', Names), ("name", 'n', Names), ("jobname", ' ', Names), ("signal", 's', Names),
    ("batch", 'b', Flag), ("full", 'f', Flag), ("quiet", 'Q', Flag),
];

#[rustfmt::skip]
const SINFO: &[Row<'static>] = &[
    ("partition", 'p', Names), ("states", 't', Names), ("nodes", 'n', Hosts), ("format", 'o', Format),
    ("Format", 'O', Format), ("sort", 'S', Format), ("noheader", 'h', Flag), ("long", 'l', Flag), ("Node", 'N', Flag),
    ("summarize", 's', Flag), ("all", 'a', Flag), ("exact", 'e', Flag), ("responding", 'r', Flag),
    ("noconvert", ' ', Flag), ("version", 'V', Flag),
];

const SCONTROL: &[Row<'static>] =
    &[("oneliner", 'o', Flag), ("details", 'd', Flag), ("version", 'V', Flag)];

#[derive(Debug)]
pub struct Query {
    pub options: Options,
    /// With `None`, it means all that the client has.
    pub jobs: Option<Vec<JobId>>,
}

#[derive(Debug)]
pub enum Scontrol {
    ShowJob(Query),
    /// With `None`, it means the job's own.
    ShowHostnames(Option<String>),
}

pub fn squeue(words: &[String]) -> Result<Query, Refusal> {
    of_jobs(SQUEUE, words)
}

pub fn sacct(words: &[String]) -> Result<Query, Refusal> {
    of_jobs(SACCT, words)
}

pub fn sinfo(words: &[String]) -> Result<Options, Refusal> {
    Ok(of_jobs(SINFO, words)?.options)
}

pub fn scancel(words: &[String]) -> Result<Query, Refusal> {
    let mut options = Options::default();
    let mut jobs = Vec::new();
    for word in options.read_all(SCANCEL, words)? {
        let ids = JobId::parse(&word).map(|id| vec![id]).or_else(|| JobId::list(&word));
        jobs.extend(ids.ok_or_else(|| not_allowed(&format!("the job id {word}")))?);
    }
    let filters = ["user", "me", "account", "partition", "state", "name", "jobname"];
    if jobs.is_empty() && !filters.iter().any(|name| options.has(name)) {
        return Err(Refusal("No job identification provided".to_owned()));
    }
    Ok(Query { options, jobs: (!jobs.is_empty()).then_some(jobs) })
}

pub fn scontrol(words: &[String]) -> Result<Scontrol, Refusal> {
    let mut options = Options::default();
    let words = options.read_all(SCONTROL, words)?.join(" ").replacen('=', " ", 1);
    let only = || {
        Refusal("with this access, scontrol has only `show job` and `show hostnames`".to_owned())
    };
    let words: Vec<_> = words.split_whitespace().collect();
    let (what, which) = match words[..] {
        [] if options.has("version") => ("job", None),
        ["show", what] => (what, None),
        ["show", what, which] => (what, Some(which)),
        _ => return Err(only()),
    };
    match &*what.to_ascii_lowercase() {
        "job" | "jobs" | "jobid" => {
            let jobs =
                which.map(|id| JobId::parse(id).map(|id| vec![id]).ok_or_else(only)).transpose()?;
            Ok(Scontrol::ShowJob(Query { options, jobs }))
        }
        "hostname" | "hostnames" if which.is_none_or(|hosts| Hosts.accepts(hosts)) => {
            Ok(Scontrol::ShowHostnames(which.map(Into::into)))
        }
        _ => Err(only()),
    }
}

/// Whether one of the client's variables only says how Slurm prints, and can be passed on.
pub fn is_format_variable(name: &str, value: &str) -> bool {
    match name {
        "SLURM_TIME_FORMAT" => {
            value.len() <= 32
                && value.chars().all(|c| c.is_ascii_alphabetic() || "%-:/., ".contains(c))
        }
        "SACCT_FORMAT" | "SINFO_FORMAT" | "SQUEUE_FORMAT" | "SQUEUE_FORMAT2" | "SQUEUE_SORT" => {
            Format.accepts(value)
        }
        _ => false,
    }
}

fn of_jobs(table: &[Row<'_>], words: &[String]) -> Result<Query, Refusal> {
    let mut options = Options::default();
    match options.read(table, words)? {
        [] => Ok(Query { jobs: options.job_ids("jobs"), options }),
        [word, ..] => Err(not_allowed(word)),
    }
}
