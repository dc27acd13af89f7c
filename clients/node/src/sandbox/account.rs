//! The account that this process runs as. No variable is trusted to say which.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gatepass_model::confinement::Folder;
use nix::unistd::{Group, User, getgid, getuid};

pub struct Account {
    pub name: String,
    pub uid: u32,
    pub home: PathBuf,
    pub shell: PathBuf,
}

impl Account {
    pub fn own() -> Result<Self> {
        let User { name, uid, dir: home, shell, .. } =
            User::from_uid(getuid())?.context("this host does not know the account")?;
        ensure!(!uid.is_root(), "root cannot be confined; run this as an ordinary account");
        // On RHEL, `nobody` has the root for its home, and that cannot be made empty.
        let home = if home.is_absolute() && home.parent().is_some() {
            home
        } else {
            "/nonexistent".into()
        };
        Ok(Self { name, uid: uid.as_raw(), home, shell })
    }

    pub fn path_of(&self, folder: &Folder) -> PathBuf {
        self.home.join(folder.strip_prefix("~/").unwrap_or(folder))
    }

    /// Slurm records it as the working directory of each job of this owner, and no client can choose it.
    pub fn job_folder(&self, owner: &str) -> PathBuf {
        self.home.join(".local/state/gatepass-node").join(owner)
    }

    /// For `/etc/passwd`, since the sandbox cannot reach sssd or nscd.
    pub fn passwd(&self) -> String {
        let (Self { name, uid, home, shell }, gid) = (self, getgid());
        format!(
            "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n{name}:x:{uid}:{gid}::{}:{}\n",
            home.display(),
            shell.display()
        )
    }

    pub fn group(&self) -> String {
        let name = Group::from_gid(getgid())
            .ok()
            .flatten()
            .map_or_else(|| self.name.clone(), |group| group.name);
        format!("root:x:0:\nnogroup:x:65534:\n{name}:x:{}:\n", getgid())
    }
}
