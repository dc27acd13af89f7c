//! Ends the processes that a grant's connections have left behind, when its jobs are to be stopped.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use gatepass_model::node::Label;

use super::{Watch, report::info};
use crate::{
    process::{self, ProcessId},
    run::LABEL_VARIABLE,
    session::Session,
};

#[derive(Default)]
pub struct Stopper {
    /// The orders, and the sessions that they covered, when nothing was last found.
    settled_on: (u64, HashSet<ProcessId>),
    sessions_version: u64,
}

impl Stopper {
    /// It looks again at each turn until it finds none, since they may be starting others.
    pub fn stop(&mut self, watch: &Watch) -> Result<()> {
        let (has_stops, version) = {
            let known = watch.known.read();
            (known.has_stops(), known.stops_version)
        };
        let (sessions, sessions_version) = {
            let all = watch.sessions.lock();
            if !has_stops || (version, all.version) == (self.settled_on.0, self.sessions_version) {
                return Ok(());
            }
            let known = watch.known.read();
            (
                all.all().filter(|it| known.must_stop(&it.label)).cloned().collect::<Vec<_>>(),
                all.version,
            )
        };
        let leaders: HashSet<_> = sessions.iter().map(|session| session.leader).collect();
        if version != self.settled_on.0 || !leaders.is_subset(&self.settled_on.1) {
            let count = end_all(watch, &sessions)?;
            if count > 0 {
                info(&format!("ended {count} processes that connections had left"));
                return Ok(());
            }
        }
        (self.settled_on, self.sessions_version) = ((version, leaders), sessions_version);
        Ok(())
    }
}

/// They are all stopped before any is killed, so that none can escape its parent by starting another.
fn end_all(watch: &Watch, sessions: &[Session]) -> Result<usize> {
    let open = sessions.iter().filter(|it| it.ended.is_none() && !it.is_replaced());
    let ids: HashSet<_> = open.map(|it| (it.uid, it.leader.pid)).collect();
    let logins: HashSet<_> =
        sessions.iter().filter_map(|it| Some((it.uid, it.audit_id?))).collect();
    let mut found = HashMap::<i32, (ProcessId, u32)>::new();
    for _ in 0..20 {
        let before = found.len();
        for stat in process::all()? {
            let id = ProcessId::from(&stat);
            let Some(uid) = id.uid().filter(|&uid| uid != 0 && !found.contains_key(&id.pid)) else {
                continue;
            };
            let is_leftover = ids.contains(&(uid, stat.session))
                || id.audit_session().is_some_and(|login| logins.contains(&(uid, login)))
                || found.get(&stat.ppid).is_some_and(|&(_, parents)| parents == uid)
                || inherited_label(id).is_some_and(|label| watch.known.read().must_stop(&label));
            if is_leftover && id.stop() {
                found.insert(id.pid, (id, uid));
            }
        }
        if found.len() == before {
            break;
        }
    }
    Ok(found.values().filter(|(id, _)| id.kill()).count())
}

/// A job's processes inherit the label too, but Slurm ends those.
fn inherited_label(process: ProcessId) -> Option<Label> {
    let environment = process.environment()?;
    let value = |name| environment.iter().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    value(LABEL_VARIABLE)?.parse().ok().filter(|_| value("SLURMD_NODENAME").is_none())
}
