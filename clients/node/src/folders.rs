//! Where the node keeps things. What is under `/run` is about processes, and ends with them at a boot.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Serialize, de::DeserializeOwned};

pub const RUN: &str = "/run/gatepass-node";
pub const SOCKET: &str = "/run/gatepass-node/socket";
pub const CONNECTIONS: &str = "/run/gatepass-node/connections";
pub const SESSIONS: &str = "/run/gatepass-node/sessions";
/// While `doctor` runs, the key of its own CA is in a folder here.
pub const DOCTOR: &str = "/run/gatepass-node/doctor";
pub const STATE: &str = "/var/lib/gatepass-node";
pub const LOG: &str = "/var/lib/gatepass-node/revocations.jsonl";
/// Anyone can write here, so it is kept off `/run`, which is small.
pub const MISSED: &str = "/var/lib/gatepass-node/missed-sessions";

/// Makes a folder with exactly this mode, whatever the umask.
pub fn create(path: impl AsRef<Path>, mode: u32) -> Result<()> {
    let path = path.as_ref();
    let created = fs::create_dir_all(path)
        .and_then(|()| fs::set_permissions(path, Permissions::from_mode(mode)));
    created.with_context(|| format!("cannot make the folder {}", path.display()))
}

pub fn create_volatile() -> Result<()> {
    create(RUN, 0o755)?;
    [CONNECTIONS, SESSIONS, DOCTOR].into_iter().try_for_each(|folder| create(folder, 0o700))
}

pub fn create_all() -> Result<()> {
    create_volatile()?;
    create(STATE, 0o755)?;
    create(MISSED, 0o1733)
}

/// Whoever has it writes the state and sshd's files. Returns `None` if another process has it.
pub fn lock() -> Result<Option<File>> {
    // The folder is root's alone, so no user can take the lock first.
    let folder = File::open(SESSIONS).with_context(|| format!("cannot open {SESSIONS}"))?;
    match folder.try_lock() {
        Ok(()) => Ok(Some(folder)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => bail!("cannot lock {SESSIONS}: {error}"),
    }
}

/// The names in a folder, but for those of files that are still being written.
pub fn names(folder: &str) -> Result<impl Iterator<Item = String>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot read {folder}"))?;
    let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    Ok(names.filter(|name| !name.starts_with('.')))
}

/// For `/run`, where there is no disk to wait for.
pub fn write_record(folder: &str, name: &str, record: &impl Serialize) -> Result<()> {
    let write = || -> Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(&serde_json::to_vec(record)?)?;
        Ok(file.persist(Path::new(folder).join(name)).map(drop)?)
    };
    write().with_context(|| format!("cannot write in {folder}"))
}

pub fn read_record<T: DeserializeOwned>(folder: &str, name: &str) -> Option<T> {
    serde_json::from_slice(&fs::read(Path::new(folder).join(name)).ok()?).ok()
}

pub fn remove_record(folder: &str, name: &str) -> Result<()> {
    match fs::remove_file(Path::new(folder).join(name)) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            bail!("cannot remove {folder}/{name}: {error}")
        }
        _ => Ok(()),
    }
}

/// sshd's rule: only root or `owner` can change the file, or any folder above it up to `top`.
pub fn check_owners(path: &Path, owner: u32, top: Option<&Path>) -> Result<()> {
    let path = path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?;
    let top = top.and_then(|top| top.canonicalize().ok());
    for part in path.ancestors() {
        let metadata = part.metadata()?;
        ensure!(
            [0, owner].contains(&metadata.uid()) && metadata.mode() & 0o022 == 0,
            "others can change {}, so sshd would not trust {}",
            part.display(),
            path.display()
        );
        if Some(part) == top.as_deref() {
            break;
        }
    }
    Ok(())
}
