//! ssh-agent, through `ssh-add`, which knows how to ask for a passphrase or a PIN.

use std::{
    env, fs,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{
    folder::{self, Folder},
    now,
    state::State,
};

pub fn is_running() -> bool {
    cfg!(windows) || env::var_os("SSH_AUTH_SOCK").is_some_and(|socket| !socket.is_empty())
}

/// Whether `ssh-add` may ask for a passphrase.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prompt {
    Allowed,
    Never,
}

/// Each certificate leaves the agent when it expires, and the key with the last of them.
pub fn load(folder: &Folder, state: &State, prompt: Prompt) -> Result<()> {
    // `ssh-add` finds a certificate only beside its key, and the key has one for each cluster.
    let beside = tempfile::tempdir_in(&folder.path)?;
    let key = beside.path().join("key");
    // On a file system with no links, only a key of our own is copied.
    folder::symlink(&state.identity, &key).or_else(|error| {
        let is_own = state.identity == folder.file(folder::KEY);
        if is_own { fs::copy(&state.identity, &key).map(drop) } else { Err(error) }
    })?;
    let mut certificates: Vec<_> =
        state.clusters.iter().filter_map(|held| held.certificate.as_ref()).collect();
    certificates.sort_by_key(|certificate| certificate.expires_at);
    for certificate in certificates {
        let left = certificate.expires_at - now();
        if left > 0 {
            fs::write(beside.path().join("key-cert.pub"), &certificate.line)?;
            let mut add = Command::new("ssh-add");
            if prompt == Prompt::Never {
                add.env("SSH_ASKPASS_REQUIRE", "force")
                    .env("SSH_ASKPASS", "false")
                    .stdin(Stdio::null());
            }
            let status = add
                .args(["-q", "-t", &left.to_string()])
                .arg(&key)
                .status()
                .context("cannot run ssh-add")?;
            ensure!(status.success(), "ssh-add could not load {}", state.identity.display());
        }
    }
    Ok(())
}

/// Takes public keys and certificates out of the agent. They may have left by themselves, so a
/// failure means nothing.
pub fn remove<'a>(folder: &Folder, lines: impl Iterator<Item = &'a str>) {
    let Ok(scratch) = tempfile::tempdir_in(&folder.path) else { return };
    let file = scratch.path().join("key.pub");
    for line in lines {
        let mut delete = Command::new("ssh-add");
        delete.args(["-q", "-k", "-d"]).arg(&file).stderr(Stdio::null());
        let _ = fs::write(&file, line).and_then(|()| delete.status());
    }
}
