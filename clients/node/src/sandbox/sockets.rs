//! The Unix sockets of programs outside. A read-only mount does not stop a connection to one.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{self, DirEntry},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::slurm::Slurm;

/// Each costs a mount.
const MAX_NEIGHBOURS: usize = 200;

/// Those that are bound now, and munge's even while it is down. No path has a link in it.
///
/// `is_visible` spares a look at the others, which are many, and may be on file systems that hang.
pub fn outside(
    slurm: Option<&Slurm>,
    is_visible: impl Fn(&Path) -> bool,
) -> Result<BTreeSet<PathBuf>> {
    let table = fs::read("/proc/net/unix").context("cannot list this host's sockets")?;
    let bound: BTreeSet<_> = table.split(|&byte| byte == b'\n').filter_map(path_in).collect();
    let bound = bound
        .into_iter()
        .filter(|path| is_visible(path) || path.to_string_lossy().contains("munge"));
    // Anyone can write a line of that table, by giving a socket a name with a line break.
    let bound =
        bound.filter(|path| fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket()));
    let conf =
        slurm.and_then(|slurm| slurm.conf.as_deref()).unwrap_or(Path::new("/etc/slurm/slurm.conf"));
    let conf = fs::read_to_string(conf).unwrap_or_default();
    let configured = conf
        .split(|c: char| c.is_whitespace() || c == ',')
        .filter_map(|word| Some(Path::new(word.split_once("socket=")?.1)));
    let real = |path: &Path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    Ok(bound.filter_map(real).chain(configured.filter_map(real)).collect())
}

/// What is shown again of a folder that has a socket. It is nothing if anyone but root could swap a link
/// in before bubblewrap comes to the path.
pub fn neighbours(folder: &Path) -> Vec<DirEntry> {
    let is_roots = |path: &Path| {
        let is_closed = |mode: u32| mode & 0o022 == 0 || mode & 0o1000 != 0 && path != folder;
        fs::symlink_metadata(path)
            .is_ok_and(|it| it.is_dir() && it.uid() == 0 && is_closed(it.mode()))
    };
    let entries = fs::read_dir(folder).ok().filter(|_| folder.ancestors().all(is_roots));
    let others = entries
        .into_iter()
        .flatten()
        .flatten()
        .filter(|it| it.file_type().is_ok_and(|kind| !kind.is_socket()));
    others.take(MAX_NEIGHBOURS).collect()
}

/// The path is the last column, and may have spaces in it. An abstract name begins with `@`.
fn path_in(line: &[u8]) -> Option<&Path> {
    let at = line.iter().position(|byte| b"/@".contains(byte)).filter(|&at| line[at] == b'/')?;
    Some(Path::new(OsStr::from_bytes(&line[at..])))
}
