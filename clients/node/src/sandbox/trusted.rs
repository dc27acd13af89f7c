//! The places from which an account runs or trusts things, wherever links have put them.

use std::{
    collections::HashMap,
    env,
    ffi::OsString,
    fs::{self, Metadata},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use gatepass_model::confinement::is_trusted_in_home;

/// It is the kernel's own limit.
pub const MAX_LINKS: usize = 40;
/// Links in these are followed too, since managers of dot files put them there.
const LOOKED_INTO: [&str; 8] =
    ["bin", ".local/bin", ".ssh", ".config", ".local", ".local/state", ".bashrc.d", ".config/fish"];

/// A folder is known by its device and inode, so that no other path to it passes for another folder.
type Identity = (u64, u64);

pub struct Trusted {
    pub home: PathBuf,
    home_identity: Identity,
    /// Each folder on the way to the home or to something trusted, with the name of that.
    above: HashMap<Identity, PathBuf>,
    /// What is trusted, with its name.
    places: HashMap<Identity, PathBuf>,
}

impl Trusted {
    pub fn find(home: &Path) -> Result<Self> {
        let unreadable = || format!("cannot read the home {}", home.display());
        let home_identity = identity(&fs::metadata(home).with_context(unreadable)?);
        let mut this = Self {
            home: home.to_owned(),
            home_identity,
            above: HashMap::new(),
            places: HashMap::new(),
        };
        this.note_way_to(home);
        // Start-up files run commands from these, before the next sandbox is made.
        for folder in
            env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|it| it.is_absolute())
        {
            this.note_way_to(&folder);
        }
        let own = fs::read_dir(home).with_context(unreadable)?.flatten();
        let own = own.filter(|entry| is_trusted_in_home(&entry.file_name().to_string_lossy()));
        let deeper =
            LOOKED_INTO.iter().flat_map(|name| fs::read_dir(home.join(name))).flatten().flatten();
        for entry in own.chain(deeper) {
            let path = entry.path();
            if entry.file_type()?.is_symlink() {
                this.note_way_to(&path);
            }
            if let Ok(metadata) = fs::metadata(&path) {
                this.places.insert(identity(&metadata), path);
            }
        }
        // A link to the home, or above it, does not make all that is in the home trusted.
        let real_home = home.canonicalize()?;
        for metadata in real_home.ancestors().flat_map(fs::metadata) {
            this.places.remove(&identity(&metadata));
        }
        Ok(this)
    }

    pub fn is_home(&self, folder: &Metadata) -> bool {
        identity(folder) == self.home_identity
    }

    pub fn check_is_not_above(&self, folder: &Metadata) -> Result<()> {
        match self.above.get(&identity(folder)) {
            Some(path) if *path == self.home => bail!("it is the home itself, or above it"),
            Some(path) => {
                bail!("{} leads into it, and the account runs or trusts that", path.display())
            }
            None => Ok(()),
        }
    }

    pub fn check_is_not_trusted(&self, folder: &Metadata) -> Result<()> {
        match self.places.get(&identity(folder)) {
            Some(path) => bail!("it is in {}, which the account runs or trusts", path.display()),
            None => Ok(()),
        }
    }

    /// Whoever can write in any folder on the way decides where the path leads.
    fn note_way_to(&mut self, path: &Path) {
        let (mut rest, mut at, mut links) = (parts_in_reverse(path), PathBuf::new(), 0);
        while let Some(name) = rest.pop().filter(|_| links <= MAX_LINKS) {
            at.push(name);
            let Ok(metadata) = fs::symlink_metadata(&at) else { return };
            if let Ok(target) = fs::read_link(&at) {
                at.pop();
                rest.extend(parts_in_reverse(&target));
                links += 1;
            } else {
                self.above.entry(identity(&metadata)).or_insert_with(|| path.to_owned());
            }
        }
    }
}

/// The root is a part too, whose name is `/`.
pub fn parts_in_reverse(path: &Path) -> Vec<OsString> {
    path.iter().rev().filter(|name| *name != ".").map(Into::into).collect()
}

fn identity(metadata: &Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}
