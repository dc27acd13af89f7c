//! The record of an SSH connection that has offered one of Gatepass's certificates.

use anyhow::{Result, ensure};
use gatepass_model::node::Label;
use serde::{Deserialize, Serialize};

use crate::{
    folders::{self, CONNECTIONS},
    process::ProcessId,
};

/// Only `watch` removes the records of closed connections, so this bounds them while it is down.
const MAX_RECORDS: usize = 20_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Connection {
    /// The process of sshd that runs as root for as long as the connection lasts.
    pub sshd: ProcessId,
    /// The audit session that sshd had before the login, which is not the connection's own.
    pub inherited_audit_session: Option<u32>,
    pub user: String,
    pub serial: u64,
    /// These two are absent if the cluster had no `node` when the certificate was signed.
    pub label: Option<Label>,
    pub until: Option<i64>,
}

impl Connection {
    /// Another certificate gives another name, so a record never changes once it has been read.
    pub fn name(&self) -> String {
        format!("{}{}", prefix(self.sshd), self.serial)
    }

    /// It takes the place of any earlier record. The certificate that logs in is the last to be offered.
    pub fn save(&self) -> Result<()> {
        folders::create_volatile()?;
        let count = Self::forget(self.sshd)?;
        ensure!(count < MAX_RECORDS, "{CONNECTIONS} is full; start `gatepass-node watch`");
        folders::write_record(CONNECTIONS, &self.name(), self)
    }

    /// Counts the records that there were.
    pub fn forget(sshd: ProcessId) -> Result<usize> {
        let (prefix, mut count) = (prefix(sshd), 0);
        for name in folders::names(CONNECTIONS)? {
            count += 1;
            if name.starts_with(&prefix) {
                folders::remove_record(CONNECTIONS, &name)?;
            }
        }
        Ok(count)
    }
}

fn prefix(ProcessId { pid, started }: ProcessId) -> String {
    format!("{pid}-{started}-")
}
