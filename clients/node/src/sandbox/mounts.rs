//! What a sandbox sees, as bubblewrap's arguments. A later mount covers an earlier one.

use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use gatepass_model::confinement::Confinement;
use rustix::io::{FdFlags, fcntl_setfd};

use super::{
    Account, BROKER, JOB_ERRORS, PROGRAM, Plan, Program, TASK,
    folder::{self, OpenFolder},
    memory_file, seccomp, sockets,
    trusted::Trusted,
};
use crate::{broker, shell};

const SYSTEM: [&str; 7] = ["/usr", "/etc", "/bin", "/sbin", "/lib", "/lib32", "/lib64"];
/// Programs read these to find processors and GPUs. The rest of `/sys` would show the user's other jobs.
const HARDWARE: [&str; 5] = ["/sys/bus", "/sys/class", "/sys/dev", "/sys/devices", "/sys/module"];

#[derive(Default)]
pub struct Mounts {
    arguments: Vec<OsString>,
    /// bubblewrap inherits these, and closes each when it has used it.
    files: Vec<File>,
    /// The host's folders that are shown read-only: where each really is, and where it is shown.
    shown: Vec<(PathBuf, PathBuf)>,
}

struct Granted {
    path: PathBuf,
    is_writable: bool,
    open: OpenFolder,
}

impl Mounts {
    pub fn new(plan: &Plan, account: &Account, broker: &Path) -> Result<Self> {
        let (confinement, mut this) = (&plan.confined.confinement, Self::default());
        let granted = open_folders(confinement, account)?;
        this.add(["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/run", "--tmpfs", "/tmp"]);
        this.add_system(plan)?;
        this.hide_sockets(plan, &granted)?;
        this.add_own_files(plan, account, broker)?;
        if !matches!(plan.task.program, Program::Shell { .. }) {
            this.add_hardware(plan)?;
        }
        // A folder that the site lists may have the homes in it.
        let real_home = account.home.canonicalize().unwrap_or_else(|_| account.home.clone());
        let homes: BTreeSet<_> = this.shown_at(&real_home).chain([account.home.clone()]).collect();
        for home in &homes {
            this.add([OsStr::new("--tmpfs"), home.as_ref()]);
        }
        for Granted { path, is_writable, open } in granted {
            this.add_file(
                if is_writable { "--bind-fd" } else { "--ro-bind-fd" },
                open.file,
                Some(&path),
            )?;
        }
        // A file that was sent to any other place would be lost without a word.
        if matches!(&plan.task.program, Program::Shell { line: Some(line) } if shell::is_transfer(&line.to_string_lossy()))
        {
            this.add([OsStr::new("--remount-ro"), account.home.as_ref()]);
            this.add(["--remount-ro", "/tmp"]);
        }
        this.add(["--remount-ro", "/"]);
        this.add_file("--seccomp", memory_file(&seccomp::filter(confinement.network)?)?, None)?;
        Ok(this)
    }

    pub fn arguments(&self) -> &[OsString] {
        &self.arguments
    }

    fn add_system(&mut self, plan: &Plan) -> Result<()> {
        for path in SYSTEM.map(Path::new) {
            match fs::read_link(path) {
                Ok(target) => self.add([OsStr::new("--symlink"), target.as_ref(), path.as_ref()]),
                Err(_) => self.show(path),
            }
        }
        for path in &plan.settings.read_only {
            let is_private = ["/dev", "/proc", "/run/user", "/run/munge", "/sys", "/tmp"]
                .iter()
                .any(|it| Path::new(it).starts_with(path));
            ensure!(
                path.is_absolute() && !is_private,
                "`sandbox.read_only` cannot have {}",
                path.display()
            );
            if self.shown.iter().all(|(_, shown)| !path.starts_with(shown)) {
                self.show(path);
            }
        }
        // With systemd, it is a link to a file under /run.
        let resolver =
            fs::canonicalize("/etc/resolv.conf").ok().filter(|it| it.starts_with("/run"));
        if let Some(path) = resolver.filter(|_| plan.confined.confinement.network) {
            self.bind("--ro-bind", &path, &path);
        }
        Ok(())
    }

    fn hide_sockets(&mut self, plan: &Plan, granted: &[Granted]) -> Result<()> {
        let is_visible = |path: &Path| {
            self.shown.iter().any(|(real, shown)| path.starts_with(real) || path.starts_with(shown))
                || granted
                    .iter()
                    .any(|it| path.starts_with(&it.path) || path.starts_with(&it.open.real_path))
        };
        let sockets = sockets::outside(plan.slurm.as_ref(), is_visible)?;
        // A mount inside a folder would follow the links that the client had put there.
        for socket in &sockets {
            let is_granted = granted.iter().any(|it| socket.starts_with(&it.open.real_path));
            ensure!(
                !is_granted,
                "nothing has run, since a program outside the sandbox has the socket {}",
                socket.display()
            );
        }
        let folders: BTreeSet<_> = sockets.iter().filter_map(|socket| socket.parent()).collect();
        for (folder, inside) in folders
            .iter()
            .flat_map(|it| self.shown_at(it).map(move |at| (it, at)))
            .collect::<Vec<_>>()
        {
            // A mount over the socket itself would be gone when its program made the socket again.
            self.add([OsStr::new("--tmpfs"), inside.as_ref()]);
            for entry in sockets::neighbours(folder) {
                let inside = inside.join(entry.file_name());
                match fs::read_link(entry.path()) {
                    Ok(target) => {
                        self.add([OsStr::new("--symlink"), target.as_ref(), inside.as_ref()]);
                    }
                    Err(_) => self.bind("--ro-bind-try", &entry.path(), &inside),
                }
            }
        }
        Ok(())
    }

    fn add_own_files(&mut self, plan: &Plan, account: &Account, socket: &Path) -> Result<()> {
        let program = std::env::current_exe()?;
        self.bind("--ro-bind", &program, Path::new(PROGRAM));
        self.bind("--ro-bind", socket, Path::new(BROKER));
        let errors = account.job_folder(&plan.confined.owner).join(broker::ERRORS);
        self.bind("--ro-bind-try", &errors, Path::new(JOB_ERRORS));
        // Gateways call Slurm's commands by their whole paths too, so this program takes their places.
        for name in broker::shim::COMMANDS {
            let Some(slurm) = &plan.slurm else { break };
            let path = slurm.commands.join(name);
            let Ok(real) = path.canonicalize() else { continue };
            let is_shown = self.shown.iter().any(|(_, shown)| path.starts_with(shown))
                || path.starts_with("/bin");
            let inside = self.shown_at(&real).next().filter(|_| is_shown).unwrap_or(path);
            self.bind("--ro-bind", &program, &inside);
        }
        self.add_file(
            "--ro-bind-data",
            memory_file(account.passwd().as_bytes())?,
            Some(Path::new("/etc/passwd")),
        )?;
        self.add_file(
            "--ro-bind-data",
            memory_file(account.group().as_bytes())?,
            Some(Path::new("/etc/group")),
        )?;
        self.add_file(
            "--file",
            memory_file(&serde_json::to_vec(&plan.task)?)?,
            Some(Path::new(TASK)),
        )
    }

    fn add_hardware(&mut self, plan: &Plan) -> Result<()> {
        for path in HARDWARE.map(Path::new) {
            self.bind("--ro-bind-try", path, path);
        }
        for pattern in &plan.settings.devices {
            let found = glob::glob(pattern)
                .with_context(|| format!("`sandbox.devices` cannot have {pattern}"))?;
            for path in found.flatten() {
                self.bind("--dev-bind", &path, &path);
            }
        }
        Ok(())
    }

    fn show(&mut self, path: &Path) {
        if let Ok(real) = path.canonicalize() {
            self.bind("--ro-bind", &real, path);
            self.shown.push((real, path.to_owned()));
        }
    }

    /// The places at which one of the host's real paths is seen.
    fn shown_at(&self, path: &Path) -> impl Iterator<Item = PathBuf> {
        self.shown
            .iter()
            .filter_map(move |(real, shown)| Some(shown.join(path.strip_prefix(real).ok()?)))
    }

    fn bind(&mut self, how: &str, outside: &Path, inside: &Path) {
        self.add([OsStr::new(how), outside.as_ref(), inside.as_ref()]);
    }

    fn add_file(&mut self, how: &str, file: File, inside: Option<&Path>) -> Result<()> {
        fcntl_setfd(&file, FdFlags::empty())?;
        self.add([how, &file.as_raw_fd().to_string()]);
        self.add(inside);
        self.files.push(file);
        Ok(())
    }

    fn add(&mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        self.arguments.extend(words.into_iter().map(|word| word.as_ref().to_owned()));
    }
}

/// An outer folder comes before any that is inside it.
fn open_folders(confinement: &Confinement, account: &Account) -> Result<Vec<Granted>> {
    let writable = confinement.folders.iter().map(|folder| (folder, true));
    let all: Vec<_> =
        writable.chain(confinement.read_folders.iter().map(|folder| (folder, false))).collect();
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let (trusted, mut granted) = (Trusted::find(&account.home)?, Vec::new());
    for (folder, is_writable) in all {
        let path = account.path_of(folder);
        let open = folder::open(&path, &trusted, is_writable).with_context(|| {
            format!("nothing has run, since the folder {folder} cannot be used")
        })?;
        granted.push(Granted { path, is_writable, open });
    }
    granted.sort_by(|one, another| one.path.cmp(&another.path));
    Ok(granted)
}
