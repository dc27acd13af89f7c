//! `gatepass-node jobs`: which jobs grants have run, for whom, and charged to what.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use clap::Args;
use gatepass_model::{ConsumerKey, GrantId, Username, node::Label, text, time};
use serde_json::{Value, json};

use crate::{
    Output,
    config::Config,
    now, output,
    slurm::{AccountedJob, Slurm},
};

#[derive(Args)]
pub struct Arguments {
    /// Only the jobs of the gateway with this consumer key
    #[arg(long, value_name = "KEY", value_parser = |key: &str| text::trim(key).parse::<ConsumerKey>())]
    gateway: Option<ConsumerKey>,
    /// Only this grant's jobs
    #[arg(long, value_name = "ID")]
    grant: Option<GrantId>,
    /// Only the jobs that ran as this user or shared account
    #[arg(long, value_name = "NAME")]
    user: Option<Username>,
    /// Only the jobs of grants that this person approved, as whatever account
    #[arg(long, value_name = "NAME")]
    person: Option<Username>,
    /// A UTC date, an RFC 3339 time, or how long ago
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_since)]
    since: i64,
}

#[derive(Default)]
struct Total {
    jobs: u64,
    cpu_seconds: u64,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let slurm = Config::load().ok().and_then(|config| config.slurm).or_else(Slurm::find);
    let jobs = arguments.find(&slurm.context("Slurm's commands are not on the PATH")?)?;
    let (mut totals, mut all) = (BTreeMap::<_, Total>::new(), Total::default());
    for (label, job) in &jobs {
        for total in [
            totals
                .entry((&*label.gateway, &job.user, person(label, job), &job.account))
                .or_default(),
            &mut all,
        ] {
            (total.jobs, total.cpu_seconds) = (total.jobs + 1, total.cpu_seconds + job.cpu_seconds);
        }
    }
    let totals = totals.iter().map(|((gateway, user, person, account), total)| {
        json!({ "gateway": gateway, "user": user, "person": person, "account": account,
                "jobs": total.jobs, "cpu_seconds": total.cpu_seconds, "cpu_hours": hours(total.cpu_seconds) })
    });
    let (records, totals): (Vec<_>, Vec<_>) = (jobs.iter().map(record).collect(), totals.collect());
    if output.json {
        let total = json!({ "jobs": all.jobs, "cpu_seconds": all.cpu_seconds, "cpu_hours": hours(all.cpu_seconds) });
        return output.done(&json!({ "jobs": records, "totals": totals, "total": total }), "");
    }
    let columns =
        ["job", "submitted", "user", "person", "account", "state", "cpu_hours", "gateway", "grant"];
    output.list(records, &columns, "No labelled job matches.")?;
    if !jobs.is_empty() {
        output::line("")?;
        output.list(totals, &["gateway", "user", "person", "account", "jobs", "cpu_hours"], "")?;
        output::line(&format!(
            "\nIn all: {} jobs, {} CPU hours.",
            all.jobs,
            hours(all.cpu_seconds)
        ))?;
    }
    Ok(())
}

impl Arguments {
    /// Accounting gets a label only when its job finishes, and does not list a job that is held.
    fn find(&self, slurm: &Slurm) -> Result<Vec<(Label, AccountedJob)>> {
        let mut queued: HashMap<_, _> =
            slurm.queue()?.into_iter().map(|job| (job.id, job)).collect();
        let mut jobs = slurm.accounted(self.since, self.user.as_deref())?;
        for job in &mut jobs {
            let label = queued.remove(&job.id).and_then(|queued| queued.label());
            job.label = job.label.take().or(label);
        }
        let mut accounts = slurm.accounts()?;
        let rest =
            queued.into_values().filter(|job| !job.is_finished() || job.submitted >= self.since);
        jobs.extend(rest.map(|job| AccountedJob {
            label: job.label(),
            id: job.id,
            name: job.id.to_string(),
            submitted: job.submitted,
            user: job.user,
            account: accounts.remove(&job.id).unwrap_or_default(),
            state: job.state,
            cpu_seconds: 0,
        }));
        jobs.sort_by_key(|job| (job.submitted, job.id));
        let labelled = jobs.into_iter().filter_map(|mut job| Some((job.label.take()?, job)));
        Ok(labelled.filter(|(label, job)| self.matches(label, job)).collect())
    }

    fn matches(&self, label: &Label, job: &AccountedJob) -> bool {
        self.gateway.as_ref().is_none_or(|key| *key == label.gateway)
            && self.grant.as_ref().is_none_or(|id| *id == label.grant)
            && self.user.as_deref().is_none_or(|name| name == job.user)
            && self.person.as_deref().is_none_or(|name| name == person(label, job))
    }
}

/// Who approved the job's grant.
fn person<'a>(label: &'a Label, job: &'a AccountedJob) -> &'a str {
    label.person.as_deref().unwrap_or(&job.user)
}

fn record((label, job): &(Label, AccountedJob)) -> Value {
    json!({
        "job": job.name,
        "submitted": output::time(job.submitted),
        "user": job.user,
        "person": person(label, job),
        "account": job.account,
        "state": job.state,
        "cpu_seconds": job.cpu_seconds,
        "cpu_hours": hours(job.cpu_seconds),
        "gateway": *label.gateway,
        "grant": *label.grant,
        "ledger_entry": label.entry,
    })
}

#[expect(clippy::cast_precision_loss, reason = "no cluster has used 2^52 hundredths of an hour")]
fn hours(seconds: u64) -> f64 {
    ((seconds + 18) / 36) as f64 / 100.0
}

fn parse_since(text: &str) -> Result<i64, &'static str> {
    // A bare number could be a year, seconds or days.
    let has_unit = text.contains(char::is_alphabetic);
    let ago = || {
        time::parse_duration("since", text)
            .ok()
            .filter(|_| has_unit)
            .map(|it| now() - i64::from(it))
    };
    let at = time::parse_span("since", text).ok().map(|(start, _)| start);
    at.or_else(ago)
        .ok_or("write a date as 2026-03-01, a time as 2026-03-01T10:00:00Z, or how long ago as 7d")
}
