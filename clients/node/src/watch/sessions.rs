//! The sessions that may yet have a job to label or a process to end.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use gatepass_model::time::HOUR;

use super::Watch;
use crate::{
    connection::Connection,
    folders::{self, CONNECTIONS, SESSIONS},
    now,
    process::{self, ProcessId},
    session::{self, Session},
};

/// It is for each user, so that one cannot keep the others' jobs from their labels.
const MAX_PER_USER: usize = 20_000;
/// Finding which processes are left reads a file for each, so it is seldom done.
const PRUNE_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Sessions {
    by_leader: HashMap<(ProcessId, u32), Session>,
    counts: HashMap<u32, usize>,
    pruned_at: Option<Instant>,
    /// It counts the sessions that have been added.
    pub version: u64,
}

impl Sessions {
    pub fn load() -> Result<Self> {
        let mut this = Self::default();
        for name in folders::names(SESSIONS)? {
            match folders::read_record(SESSIONS, &name) {
                Some(session) => this.insert(session),
                None => folders::remove_record(SESSIONS, &name)?,
            }
        }
        Ok(this)
    }

    pub fn add(&mut self, session: Session) -> Result<()> {
        if !self.by_leader.contains_key(&session.key()) {
            let count = self.counts.get(&session.uid).copied().unwrap_or_default();
            ensure!(
                count < MAX_PER_USER,
                "the user {} has over {MAX_PER_USER} sessions",
                session.uid
            );
            let written = folders::write_record(SESSIONS, &session.name(), &session);
            self.insert(session);
            written?;
        }
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = &Session> {
        self.by_leader.values()
    }

    fn insert(&mut self, mut session: Session) {
        // While `watch` was down, its id may have gone to a session that has nothing to do with it.
        if let Some(successor) =
            ProcessId::of(session.leader.pid).filter(|it| *it != session.leader)
        {
            session.ended = Some(successor.start_time().map_or(session.began, |at| at - 2));
        }
        *self.counts.entry(session.uid).or_default() += 1;
        self.by_leader.insert(session.key(), session);
        self.version += 1;
    }
}

/// Takes in the sessions that were missed, notes which have ended, and drops closed connections' records.
pub fn refresh(watch: &Watch) -> Result<()> {
    let connections = || -> Result<HashMap<_, _>> {
        let mut connections = watch.connections.lock();
        connections.refresh()?;
        Ok(connections.all().map(|it| (it.sshd, it.clone())).collect())
    };
    // These are found first, so that each session that they had is among the missed ones by now.
    let closed: Vec<_> = connections()?
        .values()
        .filter(|it| !it.sshd.may_be_running())
        .map(Connection::name)
        .collect();
    let notes = session::take_missed()?;
    let connections = if notes.is_empty() { HashMap::new() } else { connections()? };
    let missed: Vec<_> = notes.iter().filter_map(|note| note.session(&connections)).collect();
    closed.iter().try_for_each(|name| folders::remove_record(CONNECTIONS, name))?;
    let added =
        missed.into_iter().map(|it| watch.sessions.lock().add(it)).fold(Ok(()), Result::and);

    let open: Vec<_> =
        watch.sessions.lock().all().filter(|it| it.ended.is_none()).map(Session::key).collect();
    if open.iter().any(|(leader, _)| !leader.may_be_running()) {
        let (ids, now) = (process::session_ids()?, now());
        let mut sessions = watch.sessions.lock();
        for key in open.iter().filter(|(leader, _)| !ids.contains(&leader.pid)) {
            sessions.by_leader.entry(*key).and_modify(|session| session.ended = Some(now));
        }
    }
    added
}

/// Forgets those that had ended by the time up to which every job has its label, unless their login
/// has left a process. While labelling fails, they are kept for an hour.
pub fn prune(watch: &Watch, labelled_until: i64) -> Result<()> {
    let is_done =
        |session: &Session| session.ended.is_some_and(|at| at < labelled_until.max(now() - HOUR));
    let done: Vec<_> = {
        let mut sessions = watch.sessions.lock();
        if sessions.pruned_at.is_some_and(|at| at.elapsed() < PRUNE_EVERY) {
            return Ok(());
        }
        sessions.pruned_at = Some(Instant::now());
        sessions.all().filter(|it| is_done(it)).cloned().collect()
    };
    let mut logins = HashSet::new();
    if done.iter().any(|session| session.audit_id.is_some()) {
        logins.extend(process::all()?.filter_map(|it| ProcessId::from(&it).audit_session()));
    }
    // One session is enough to stand for its login.
    for session in done.iter().filter(|it| !it.audit_id.is_some_and(|id| logins.remove(&id))) {
        folders::remove_record(SESSIONS, &session.name())?;
        let mut sessions = watch.sessions.lock();
        sessions.by_leader.remove(&session.key());
        sessions.counts.entry(session.uid).and_modify(|count| *count -= 1);
    }
    Ok(())
}
