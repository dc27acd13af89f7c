//! The Unix sockets of programs outside. A read-only mount does not stop a connection to one.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::slurm::Slurm;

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
    let conf =
        slurm.and_then(|slurm| slurm.conf.as_deref()).unwrap_or(Path::new("/etc/slurm/slurm.conf"));
    let conf = fs::read_to_string(conf).unwrap_or_default();
    let configured = conf
        .split(|c: char| c.is_whitespace() || c == ',')
        .filter_map(|word| Some(Path::new(word.split_once("socket=")?.1)));
    let real = |path: &Path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    Ok(bound.filter_map(real).chain(configured.filter_map(real)).collect())
}

/// The path is the last column, and may have spaces in it.
fn path_in(line: &[u8]) -> Option<&Path> {
    let at = line.windows(2).position(|pair| pair == b" /")?;
    Some(Path::new(OsStr::from_bytes(&line[at + 1..])))
}
