//! Opens a grant's folder one part at a time, since another grant may be changing the path meanwhile.
//!
//! What is checked is what is open, and that is what bubblewrap binds.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::{ffi::OsStringExt, fs::MetadataExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use gatepass_model::confinement::{is_of_the_system, is_trusted_in_home};
use rustix::{
    fs::{CWD, Mode, OFlags, mkdirat, openat, readlinkat},
    io::Errno,
};

use super::trusted::{MAX_LINKS, Trusted, parts_in_reverse};

pub struct OpenFolder {
    pub file: File,
    /// Where it is, with no link in the path.
    pub real_path: PathBuf,
}

/// Makes what is missing, if `may_create`.
pub fn open(path: &Path, trusted: &Trusted, may_create: bool) -> Result<OpenFolder> {
    let mut walk = Walk { trusted, lineage: Vec::new(), has_created: false };
    let (mut rest, mut links) = (parts_in_reverse(path), 0);
    while let Some(name) = rest.pop() {
        if let Some(target) = walk.step(&name, may_create)? {
            links += 1;
            ensure!(links <= MAX_LINKS, "it goes through too many links");
            rest.extend(parts_in_reverse(&target));
        }
    }
    let Walk { mut lineage, has_created, .. } = walk;
    if has_created {
        // A link in the home may have pointed at nothing until now.
        return open(path, &Trusted::find(&trusted.home)?, false);
    }
    let file = lineage.pop().context("it is empty")?;
    trusted.check_is_not_above(&file.metadata()?)?;
    let real_path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    ensure!(!is_of_the_system(&real_path), "it is {}, a part of the system", real_path.display());
    Ok(OpenFolder { file, real_path })
}

struct Walk<'a> {
    trusted: &'a Trusted,
    /// From the root down to where it has got.
    lineage: Vec<File>,
    has_created: bool,
}

impl Walk<'_> {
    /// Gives the target if the name is a link that can be followed.
    fn step(&mut self, name: &OsStr, may_create: bool) -> Result<Option<PathBuf>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        if name == "/" {
            self.lineage = vec![openat(CWD, "/", flags, Mode::empty())?.into()];
            return Ok(None);
        } else if name == ".." {
            self.lineage.truncate((self.lineage.len() - 1).max(1));
            return Ok(None);
        }
        let parent = self.lineage.last().context("its path does not begin at the root")?;
        let (above, shown) = (parent.metadata()?, name.display());
        let is_in_home = self.trusted.is_home(&above);
        ensure!(
            name != ".ssh" && !(is_in_home && is_trusted_in_home(&name.to_string_lossy())),
            "the account runs or trusts what is in {shown}"
        );
        let mut opened = openat(parent, name, flags, Mode::empty());
        if may_create && matches!(opened, Err(Errno::NOENT)) {
            match mkdirat(parent, name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => self.has_created = true,
                Err(error) => bail!("cannot make {shown}: {error}"),
            }
            opened = openat(parent, name, flags, Mode::empty());
        }
        let file = File::from(opened.with_context(|| format!("cannot open {shown}"))?);
        let metadata = file.metadata()?;
        if metadata.is_symlink() {
            // No grant can have written in the home itself, or have made or moved root's own links.
            let is_roots = metadata.uid() == 0 && above.uid() == 0;
            ensure!(
                is_in_home || is_roots,
                "{shown} is a link, which another grant could have put there"
            );
            return Ok(Some(
                OsString::from_vec(readlinkat(&file, "", Vec::new())?.into_bytes()).into(),
            ));
        }
        ensure!(metadata.is_dir(), "{shown} is not a folder");
        self.trusted.check_is_not_trusted(&metadata)?;
        self.lineage.push(file);
        Ok(None)
    }
}
