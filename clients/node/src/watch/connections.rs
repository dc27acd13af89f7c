//! The open connections, and closing those whose grants have ended.

use std::{
    collections::{HashMap, HashSet},
    thread,
    time::Duration,
};

use anyhow::Result;

use super::{Watch, report::info};
use crate::{
    connection::Connection,
    folders::{self, CONNECTIONS},
    log::Known,
    now,
    process::{self, ProcessId},
    sshd,
};

/// For how long sshd's root process may take to end the login's PAM session.
const TIME_TO_TIDY: Duration = Duration::from_millis(500);

/// By the name of each one's record.
#[derive(Default)]
pub struct Connections(HashMap<String, Entry>);

struct Entry {
    connection: Connection,
    /// It has run the certificate's command, so it did log in with the certificate.
    is_proved: bool,
}

#[derive(Default)]
pub struct Closer {
    /// These are not looked at again, though their records stay for a while.
    closed: HashSet<ProcessId>,
}

impl Connections {
    pub fn refresh(&mut self) -> Result<()> {
        let mut before = std::mem::take(&mut self.0);
        for name in folders::names(CONNECTIONS)? {
            let read = || {
                Some(Entry {
                    connection: folders::read_record(CONNECTIONS, &name)?,
                    is_proved: false,
                })
            };
            if let Some(entry) = before.remove(&name).or_else(read) {
                self.0.insert(name, entry);
            }
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> impl Iterator<Item = &Connection> {
        self.0.values().map(|entry| &entry.connection)
    }

    /// Finds the connection that has one of these processes, and notes that it has started a session.
    pub fn prove(&mut self, processes: &[ProcessId]) -> Option<Connection> {
        let entry = self.0.values_mut().find(|entry| processes.contains(&entry.connection.sshd))?;
        entry.is_proved = true;
        Some(entry.connection.clone())
    }
}

impl Closer {
    pub fn close_ended(&mut self, watch: &Watch) -> Result<()> {
        let mut ended = Vec::new();
        {
            let (mut connections, now) = (watch.connections.lock(), now());
            connections.refresh()?;
            let known = watch.known.read();
            for Entry { connection, is_proved } in connections.0.values() {
                if let Some(why) = why_ended(connection, &known, now) {
                    ended.push((connection.clone(), *is_proved, why));
                }
            }
        }
        let before =
            std::mem::replace(&mut self.closed, ended.iter().map(|it| it.0.sshd).collect());
        ended.retain(|(connection, ..)| {
            !before.contains(&connection.sshd) && connection.sshd.is_running()
        });

        let unproved: Vec<_> = ended.iter().filter(|it| !it.1).map(|it| &it.0).collect();
        // If sshd's log cannot be read, they are all closed.
        let others = sshd::log::let_in_otherwise(&unproved);
        ended.retain(|(connection, ..)| {
            !others.iter().flatten().any(|sshd| *sshd == connection.sshd)
        });
        close(&ended.iter().map(|it| it.0.sshd).collect::<Vec<_>>());
        for (Connection { user, serial, label, .. }, _, why) in ended {
            let label = label.map(|label| format!(", {label}")).unwrap_or_default();
            info(&format!("closed a connection of {user}, since {why} (serial {serial}{label})"));
        }
        others.map(drop)
    }
}

pub fn why_ended(connection: &Connection, known: &Known, now: i64) -> Option<&'static str> {
    if connection.label.as_ref().is_some_and(|label| known.has_ended(label)) {
        Some("its grant has ended")
    } else if known.is_revoked(connection.serial) {
        Some("its certificate is revoked")
    } else {
        connection.until.filter(|&until| now >= until).map(|_| "its grant has run out")
    }
}

/// Each has a child that runs as the user, and that shares the socket. With that gone, the root process
/// tidies up and exits by itself.
fn close(root_processes: &[ProcessId]) {
    if root_processes.is_empty() {
        return;
    }
    let parents: HashSet<_> = root_processes.iter().map(|process| process.pid).collect();
    let kill_children = || {
        for child in process::all().into_iter().flatten().filter(|it| parents.contains(&it.ppid)) {
            ProcessId::from(&child).kill();
        }
    };
    kill_children();
    thread::sleep(TIME_TO_TIDY);
    // One that was still logging in could start its child at any time, so it is stopped first.
    let left: Vec<_> = root_processes.iter().filter(|process| process.stop()).collect();
    if !left.is_empty() {
        kill_children();
    }
    for process in left {
        process.kill();
    }
}
