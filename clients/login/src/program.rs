//! The path by which ssh should run this program.

use std::{
    env,
    path::{Component, Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result};

/// Package managers keep each version in a folder of its own, behind a link that outlives it. So
/// a path that leads here through a link is better than the file's own.
///
/// The first answer is kept, since an upgrade may come while the user is signing in.
pub fn path() -> Result<&'static Path> {
    static FOUND: OnceLock<Option<PathBuf>> = OnceLock::new();
    FOUND.get_or_init(find).as_deref().context("cannot find this program's own file")
}

fn find() -> Option<PathBuf> {
    let file = env::current_exe().ok()?;
    let real = file.canonicalize().ok()?;
    let called = PathBuf::from(env::args_os().next().unwrap_or_default());
    let search_path = env::var_os("PATH").unwrap_or_default();
    let name = called.file_name().unwrap_or_default();
    let on_path = env::split_paths(&search_path).map(|folder| folder.join(name));
    let as_called = (called.components().count() > 1).then(|| called.clone());
    let through_link = (as_called.into_iter().chain(on_path))
        .filter_map(|path| absolute(&path))
        .find(|path| has_link(path) && path.canonicalize().is_ok_and(|found| found == real));
    Some(through_link.unwrap_or(file))
}

/// Only the shell's `PWD` remembers the links by which the working folder was reached.
fn absolute(path: &Path) -> Option<PathBuf> {
    let is_here = |folder: &PathBuf| folder.canonicalize().ok() == env::current_dir().ok();
    let here = env::var_os("PWD").map(PathBuf::from).filter(is_here).unwrap_or_default();
    // The working folder may not last, so the path must not go into it and out again.
    let mut direct = PathBuf::new();
    for part in std::path::absolute(here.join(path)).ok()?.components() {
        if part == Component::ParentDir {
            direct.pop();
        } else {
            direct.push(part);
        }
    }
    Some(direct)
}

fn has_link(path: &Path) -> bool {
    path.ancestors().any(Path::is_symlink)
}
