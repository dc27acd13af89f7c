//! What a login may see and do on a cluster. `gatepass-node` enforces it.

pub mod details;
mod folder;

use std::fmt;

pub use folder::{Folder, is_of_the_system, is_trusted_in_home};
use serde::{Deserialize, Serialize};

use crate::{Invalid, Username, labels::labelled_enum, text};

/// Of each list. With more, a certificate would be too long for some clients.
pub const MAX_ITEMS: usize = 16;

labelled_enum! {
    /// Each allows all that the one before it does.
    #[derive(Default)]
    pub enum Access as "access" {
        Files = "files",
        Jobs = "jobs",
        #[default]
        Full = "full",
    }
}

/// With full access, the other fields limit nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Confinement {
    pub access: Access,
    pub folders: Vec<Folder>,
    pub read_folders: Vec<Folder>,
    /// The Slurm accounts that jobs may be charged to, with the default first. Empty allows any.
    pub accounts: Vec<String>,
    pub network: bool,
}

impl Confinement {
    pub fn is_confined(&self) -> bool {
        self.access != Access::Full
    }

    /// What both allow.
    #[must_use]
    pub fn stricter(&self, other: &Self) -> Self {
        match (self.is_confined(), other.is_confined()) {
            (false, false) => return Self::default(),
            (true, false) => return self.stricter(self),
            (false, true) => return other.stricter(other),
            (true, true) => {}
        }
        let folders = shared(&self.folders, &other.folders);
        let readable = |it: &Self| [&it.folders[..], &it.read_folders].concat();
        let mut read_folders = shared(&readable(self), &readable(other));
        read_folders.retain(|read| !folders.iter().any(|folder| folder.contains(read)));
        let mut accounts =
            if self.accounts.is_empty() { &other.accounts } else { &self.accounts }.clone();
        let is_any = accounts.is_empty();
        accounts.retain(|name| other.accounts.is_empty() || other.accounts.contains(name));
        // With no account in common, no job could obey both.
        let access = if is_any || !accounts.is_empty() {
            self.access.min(other.access)
        } else {
            Access::Files
        };
        accounts.retain(|_| access == Access::Jobs);
        Self { access, folders, read_folders, accounts, network: self.network && other.network }
    }

    pub fn for_user(mut self, user: &Username) -> Result<Self, Invalid> {
        for folder in self.folders.iter_mut().chain(&mut self.read_folders) {
            *folder = folder.for_user(user)?;
        }
        Ok(self)
    }
}

/// For the ledger.
impl fmt::Display for Confinement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "access {}", self.access)?;
        self.folders.iter().try_for_each(|folder| write!(f, ", folder {:?}", &**folder))?;
        self.read_folders
            .iter()
            .try_for_each(|folder| write!(f, ", read-folder {:?}", &**folder))?;
        self.accounts.iter().try_for_each(|name| write!(f, ", account {name}"))?;
        f.write_str(if self.network { ", network" } else { ", no network" })
    }
}

/// Slurm keeps the names of accounts in lower case.
pub fn account(typed: &str) -> Result<String, Invalid> {
    let name = text::trim(typed).to_ascii_lowercase();
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c));
    if is_plain && name.len() <= 64 && name.starts_with(|c: char| c != '-') {
        return Ok(name);
    }
    Err(Invalid::new("account", "An account's name is up to 64 letters, digits, and . _ - or @."))
}

/// Two folders either share nothing, or one is inside the other. None of those given is inside another.
fn shared(one: &[Folder], another: &[Folder]) -> Vec<Folder> {
    let is_in = |folder: &Folder, list: &[Folder]| list.iter().any(|outer| outer.contains(folder));
    let mut shared = Vec::<Folder>::new();
    for folder in one.iter().chain(another).filter(|it| is_in(it, one) && is_in(it, another)) {
        if !is_in(folder, &shared) {
            shared.retain(|inner| !folder.contains(inner));
            shared.push(folder.clone());
        }
    }
    shared
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jobs(folders: &str, read_folders: &str, accounts: &str) -> Confinement {
        let list = |paths: &str| paths.split_whitespace().map(|it| it.parse().unwrap()).collect();
        let accounts = accounts.split_whitespace().map(Into::into).collect();
        Confinement {
            access: Access::Jobs,
            folders: list(folders),
            read_folders: list(read_folders),
            accounts,
            network: false,
        }
    }

    #[test]
    fn the_stricter_of_two_allows_only_what_both_do() {
        let files = |it| Confinement { access: Access::Files, ..it };
        for (one, another, both) in [
            (Confinement::default(), jobs("~/a ~/a/b", "~/a/c", "x"), jobs("~/a", "", "x")),
            (jobs("~/a", "", ""), jobs("~/a/b ~/ab", "", "x"), jobs("~/a/b", "", "x")),
            (
                jobs("~/a", "/data", "x y"),
                jobs("/data/b", "~/a/c", "y"),
                jobs("", "/data/b ~/a/c", "y"),
            ),
            (jobs("~/a", "", "x"), jobs("~/a", "", "y"), files(jobs("~/a", "", ""))),
            (
                files(jobs("~/a", "", "x")),
                Confinement { network: true, ..jobs("~/b", "", "") },
                files(jobs("", "", "")),
            ),
        ] {
            for mut found in [one.stricter(&another), another.stricter(&one)] {
                found.read_folders.sort();
                assert_eq!(found, both);
            }
        }
    }
}
