//! Whoever can write to the folder, or put another in its place, can plant a key in it, or a command
//! that ssh will run.

#[cfg(not(unix))]
pub use elsewhere::*;
#[cfg(unix)]
pub use unix::*;

#[cfg(unix)]
mod unix {
    use std::{
        env,
        fs::{self, Metadata},
        os::unix::fs::MetadataExt,
        path::Path,
    };

    use anyhow::{Result, ensure};
    use rustix::process::{getegid, geteuid};

    use crate::shell::quote_path;

    const STICKY: u32 = 0o1000;
    /// The limit is the same as Linux's.
    const MAX_LINKS: u8 = 40;

    pub fn is_mine(file: &Metadata) -> bool {
        file.uid() == geteuid().as_raw()
    }

    /// A folder that is not there yet passes.
    pub fn check_folder(path: &Path) -> Result<()> {
        let Ok(folder) = path.metadata() else { return Ok(()) };
        ensure!(is_mine(&folder), "it belongs to someone else; choose another folder with --dir");
        ensure!(
            !others_can_write(&folder),
            "other people can write to it. Check what is in it, and type: chmod go-w {}",
            quote_path(path)
        );
        Ok(())
    }

    /// Checks each folder and link on the way to `path`. It stops at the home folder, as sshd does.
    pub fn check_above(path: &Path) -> Result<()> {
        follow(path, MAX_LINKS)
    }

    fn follow(path: &Path, links_left: u8) -> Result<()> {
        let home = env::home_dir().unwrap_or_default();
        // In a container, the system's folders may show another owner than root.
        let system = [0, fs::metadata("/")?.uid()];
        for step in path.ancestors().take_while(|step| *step != home) {
            let Ok(found) = step.symlink_metadata() else { continue };
            ensure!(
                is_mine(&found) || system.contains(&found.uid()),
                "{} belongs to someone else, who could replace what is in it; choose another folder with --dir",
                step.display()
            );
            if found.is_symlink() {
                ensure!(links_left > 0, "its links go round in a circle");
                follow(&step.with_file_name(fs::read_link(step)?), links_left - 1)?;
            } else {
                ensure!(
                    !found.is_dir() || !others_can_write(&found) || found.mode() & STICKY != 0,
                    "other people can write to {}, and so replace what is in it; choose another folder with --dir",
                    step.display()
                );
            }
        }
        Ok(())
    }

    /// Many systems give each user a group of their own with the same number, and let it write.
    fn others_can_write(folder: &Metadata) -> bool {
        let is_own_group = [geteuid().as_raw(), getegid().as_raw()] == [folder.gid(); 2];
        folder.mode() & if is_own_group { 0o002 } else { 0o022 } != 0
    }
}

/// Windows has access lists in place of these modes, and they are not read.
#[cfg(not(unix))]
mod elsewhere {
    use std::{fs::Metadata, path::Path};

    pub fn is_mine(_: &Metadata) -> bool {
        true
    }

    pub fn check_folder(_: &Path) -> anyhow::Result<()> {
        Ok(())
    }

    pub use check_folder as check_above;
}
