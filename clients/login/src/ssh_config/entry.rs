//! The settings for one name that ssh can be given.

use std::fmt::Write;

use anyhow::Result;

use super::words;
use crate::{
    cluster::Host,
    files,
    profile::Profile,
    state::{Held, State},
};

#[derive(Clone)]
pub struct Entry<'a> {
    pub name: Name,
    pub host: Option<&'a Host>,
    /// What `ProxyJump` names.
    pub jump: Option<String>,
    /// These three say whose certificate and host keys are used.
    pub profile: &'a Profile,
    pub state: &'a State,
    pub held: &'a Held,
    /// Whether the host is outside the cluster, so that it may want another key or a password.
    pub is_outside: bool,
    pub checks_host_key: bool,
}

#[derive(Clone)]
pub enum Name {
    /// Editors and shells offer these to the user.
    Alias(String),
    /// The conditions of a `Match`. Unlike `Host`, `originalhost` never applies to an alias that leads
    /// to this host, so one profile's certificate cannot be added to another's.
    Match(String),
}

impl Entry<'_> {
    pub fn write(&self, text: &mut String, has_old_ssh: bool) -> Result<()> {
        let Self { profile, state, held, .. } = self;
        let (folder, id) = (&profile.folder, &held.id);
        let (conditions, heading) = match &self.name {
            Name::Alias(alias) => (format!("originalhost {alias}"), format!("Host {alias}")),
            Name::Match(conditions) => (conditions.clone(), format!("Match {conditions}")),
        };
        let known_hosts = folder.file(&files::known_hosts(id));
        let known_hosts = (self.checks_host_key && known_hosts.exists()).then_some(known_hosts);

        // The settings do not depend on these matches, so a certificate that is still valid works while
        // the site is down.
        writeln!(text, "\nMatch {conditions} exec {}", words::for_shell(profile, "renew", id)?)?;
        if has_old_ssh && known_hosts.is_some() {
            writeln!(
                text,
                "Match {conditions} exec {}",
                words::for_shell(profile, "host-keys", id)?
            )?;
        }
        writeln!(text, "{heading}")?;
        if let Some(Host { name, port }) = self.host {
            writeln!(text, "    HostName {name}\n    Port {port}")?;
        }
        if let Some(jump) = &self.jump {
            writeln!(text, "    ProxyJump {jump}")?;
        }
        if let Some(certificate) = &held.certificate {
            writeln!(text, "    User {}", certificate.username)?;
        }
        // Paramiko reads no `CertificateFile`. A key of the user's keeps its name, and so its .pub file.
        let paired = files::paired_key(folder, id).filter(|_| state.has_own_key(profile));
        writeln!(
            text,
            "    IdentityFile {}",
            words::path(paired.as_ref().unwrap_or(&state.identity))?
        )?;
        if !self.is_outside {
            writeln!(text, "    IdentitiesOnly yes")?;
        }
        writeln!(
            text,
            "    CertificateFile {}",
            words::path(&folder.file(&files::certificate(id)))?
        )?;
        if let Some(file) = known_hosts {
            writeln!(text, "    UserKnownHostsFile {}", words::path(&file)?)?;
            writeln!(text, "    StrictHostKeyChecking yes\n    UpdateHostKeys no")?;
            if !has_old_ssh {
                writeln!(
                    text,
                    "    KnownHostsCommand {} -- %I %H %t %K",
                    words::for_ssh(profile, "host-keys", id)?
                )?;
            }
        }
        Ok(())
    }
}
