//! A profile holds one grant. The default one is the program's folder itself, and each other is a
//! folder below it. They share one ssh config.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use gatepass_model::ClusterId;

use crate::{
    folder::{self, Folder, Lock},
    shell::quote_path,
};

pub const DEFAULT: &str = "default";
const PROFILES: &str = "profiles";

#[derive(Clone)]
pub struct Profile {
    pub name: String,
    pub folder: Folder,
    /// The default profile's folder, which has the ssh config.
    pub root: Folder,
    /// The user's own ssh config, unless `--dir` says to leave it alone.
    pub user_config: Option<PathBuf>,
}

impl Profile {
    pub fn open(dir: Option<PathBuf>, name: &str) -> Result<Self> {
        let (path, user_config) = if let Some(path) = dir {
            (std::path::absolute(path)?, None)
        } else {
            let home = std::env::home_dir().context("cannot find your home folder; use --dir")?;
            let ssh = home.join(".ssh");
            (ssh.join("gatepass"), Some(ssh.join("config")))
        };
        let root = Folder { path };
        root.check_owner()?;
        let profile =
            Self { name: String::new(), folder: root.clone(), root, user_config }.sibling(name);
        profile.folder.check_owner().map(|()| profile)
    }

    /// A name goes into paths and host names, as a cluster's id does, and so has the same form.
    pub fn parse_name(text: &str) -> Result<String, &'static str> {
        let name = text.parse::<ClusterId>().map(String::from);
        name.or(Err("a profile's name is up to 32 letters, digits, - and _, such as work"))
    }

    pub fn is_default(&self) -> bool {
        self.name == DEFAULT
    }

    /// Every profile that holds a grant.
    pub fn all(&self) -> Vec<Self> {
        let entries = fs::read_dir(self.root.file(PROFILES)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name != DEFAULT && Self::parse_name(name).as_ref() == Ok(name))
            .collect();
        names.sort();
        let all = [DEFAULT].into_iter().chain(names.iter().map(String::as_str));
        all.map(|name| self.sibling(name))
            .filter(|each| each.folder.file(folder::STATE).exists())
            .collect()
    }

    /// A sentence that names the other profiles, if there are any.
    pub fn others(&self) -> Option<String> {
        let names: Vec<_> = self
            .all()
            .into_iter()
            .map(|each| each.name)
            .filter(|name| *name != self.name)
            .collect();
        (!names.is_empty()).then(|| format!("Other profiles, for --profile: {}", names.join(", ")))
    }

    pub fn lock(&self) -> Result<Lock> {
        self.folder.lock(folder::LOCK)
    }

    /// What ssh calls a cluster of this profile. No id or name has a dot, so no two can clash.
    pub fn alias(&self, cluster: &ClusterId) -> String {
        if self.is_default() { cluster.to_string() } else { format!("{cluster}.{}", self.name) }
    }

    /// What each command needs after it in order to find this profile.
    pub fn flags(&self) -> String {
        let dir =
            self.user_config.is_none().then(|| format!(" --dir {}", quote_path(&self.root.path)));
        let name = (!self.is_default()).then(|| format!(" --profile {}", self.name));
        dir.into_iter().chain(name).collect()
    }

    /// A folder stays if it has another profile in it, or anything of the user's own.
    pub fn remove_empty_folders(&self) {
        if !self.is_default() {
            let _ = fs::remove_dir(&self.folder.path);
            let _ = fs::remove_dir(self.root.file(PROFILES));
        }
        if self.user_config.is_some() {
            let _ = fs::remove_dir(&self.root.path);
        }
    }

    fn sibling(&self, name: &str) -> Self {
        let path = if name == DEFAULT {
            self.root.path.clone()
        } else {
            self.root.file(PROFILES).join(name)
        };
        Self { name: name.to_owned(), folder: Folder { path }, ..self.clone() }
    }
}
