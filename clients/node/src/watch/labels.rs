//! Labels the jobs that sessions have submitted, and cancels those that must stop.

use std::{
    collections::{HashMap, HashSet},
    net::UdpSocket,
    time::Duration,
};

use anyhow::{Context, Result};
use gatepass_model::node::Label;

use super::{Watch, report::info, sessions};
use crate::{
    now,
    session::Session,
    slurm::{QueuedJob, Slurm},
};

/// slurmctld is asked for its jobs no more often than this, and only while there may be work.
pub const EVERY: Duration = Duration::from_secs(4);
/// By how many seconds slurmctld's clock may differ from ours. It matters only if a session's id is used
/// again by the same user.
const SKEW: i64 = 60;

#[derive(Default)]
pub struct Labeller {
    /// Every job that was submitted before this time has its label.
    labelled_until: i64,
    /// The changes that there had been when nothing was last found to do.
    settled_on: Option<(u64, u64)>,
    /// Finished jobs whose labels only accounting shows, each with the time of its submission.
    accounted: HashSet<(u32, i64)>,
    /// The names that Slurm has for this host.
    own_names: HashSet<String>,
}

impl Labeller {
    pub fn update(&mut self, watch: &Watch) -> Result<()> {
        let refreshed = sessions::refresh(watch);
        let slurm = watch.config.read().slurm.clone();
        let labelled = if let Some(slurm) = slurm {
            self.label_and_cancel(watch, &slurm)
        } else {
            self.labelled_until = now();
            Ok(())
        };
        labelled.and(sessions::prune(watch, self.labelled_until)).and(refreshed)
    }

    fn label_and_cancel(&mut self, watch: &Watch, slurm: &Slurm) -> Result<()> {
        let began = now();
        let (has_stops, stops) = {
            let known = watch.known.read();
            (known.has_stops(), known.stops_version)
        };
        let may_have_new = |it: &Session| it.ended.is_none_or(|at| at >= self.labelled_until);
        let (is_active, added) = {
            let all = watch.sessions.lock();
            (all.all().any(may_have_new), all.version)
        };
        if !is_active && (self.settled_on == Some((stops, added)) || !has_stops && added == 0) {
            self.labelled_until = began;
            return Ok(());
        }
        self.settled_on = None;
        let mut jobs = slurm.queue().context("cannot label or cancel jobs")?;
        let labelled = self.label(watch, slurm, &mut jobs);
        let (stopped, cancelled) = cancel(watch, slurm, &jobs);
        labelled.context("cannot label a job yet")?;
        self.labelled_until = began;
        self.settled_on = (stopped == 0).then_some((stops, added));
        cancelled.context("cannot cancel a job")
    }

    /// Afterwards each job's comment is what it should be, whether or not Slurm has taken that.
    fn label(&mut self, watch: &Watch, slurm: &Slurm, jobs: &mut [QueuedJob]) -> Result<()> {
        let mut by_id = HashMap::<_, Vec<_>>::new();
        for session in watch.sessions.lock().all() {
            by_id.entry((session.leader.pid, session.uid)).or_default().push(session.clone());
        }
        let present: HashSet<_> = jobs.iter().map(|job| (job.id, job.submitted)).collect();
        self.accounted.retain(|job| present.contains(job));

        let mut changes = HashMap::<_, Vec<_>>::new();
        for job in jobs.iter_mut().filter(|job| job.label().is_none()) {
            let Some(label) =
                by_id.get(&(job.session_id, job.uid)).and_then(|it| submitter(it, job))
            else {
                continue;
            };
            if !self.accounted.contains(&(job.id, job.submitted))
                && self.is_this_host(&job.submit_host)
            {
                // The site may have its own use for the comment.
                job.admin_comment = format!("{} {label}", job.admin_comment).trim_start().into();
                changes
                    .entry((job.admin_comment.clone(), job.is_finished()))
                    .or_default()
                    .push((job.id, job.submitted));
            }
        }
        let mut result = Ok(());
        for ((comment, is_finished), jobs) in changes {
            let ids: Vec<_> = jobs.iter().map(|job| job.0).collect();
            let set = if is_finished {
                slurm.set_accounted_comment(&ids, &comment)
            } else {
                slurm.set_admin_comment(&ids, &comment)
            };
            self.accounted.extend(jobs.into_iter().filter(|_| is_finished && set.is_ok()));
            result = result.and(set);
        }
        result
    }

    /// Slurm names a host by the address that it came from. Only our own addresses can be bound.
    fn is_this_host(&mut self, name: &str) -> bool {
        let short = |name: &str| name.split('.').next().map(str::to_ascii_lowercase);
        let is_own_name = || {
            nix::unistd::gethostname().is_ok_and(|own| short(&own.to_string_lossy()) == short(name))
        };
        self.own_names.contains(name)
            || (is_own_name() || UdpSocket::bind((name, 0)).is_ok())
                && self.own_names.insert(name.to_owned())
    }
}

fn submitter<'a>(sessions: &'a [Session], job: &QueuedJob) -> Option<&'a Label> {
    let was_open = |it: &&Session| {
        (it.began - SKEW..=it.ended.unwrap_or(i64::MAX - SKEW) + SKEW).contains(&job.submitted)
    };
    Some(&sessions.iter().filter(was_open).max_by_key(|session| session.began)?.label)
}

/// Counts the jobs that had yet to stop.
fn cancel(watch: &Watch, slurm: &Slurm, jobs: &[QueuedJob]) -> (usize, Result<()>) {
    let labelled =
        jobs.iter().filter(|job| !job.is_finished()).filter_map(|job| Some((job, job.label()?)));
    let doomed: Vec<_> =
        labelled.filter(|(_, label)| watch.known.read().must_stop(label)).collect();
    for (job, label) in &doomed {
        info(&format!("cancelling job {} of {} ({label})", job.id, job.user));
    }
    (doomed.len(), slurm.cancel(&doomed.iter().map(|(job, _)| job.id).collect::<Vec<_>>()))
}
