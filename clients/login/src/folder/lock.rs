//! One run at a time, on any file system. Two renewals at once would spend one refresh token twice,
//! which ends the grant.
//!
//! `flock` may be missing, or may hold on one computer only, as on Lustre. So the lock is a file that
//! only one run can create. Its holder keeps changing it, and the others remove it if that stops.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Seek, Write},
    path::{Path, PathBuf},
    process,
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_millis(20);
const BEAT: Duration = Duration::from_secs(1);
/// The waiter times this, since two computers' clocks may differ.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);

pub struct Lock {
    marker: PathBuf,
    holder: String,
    heartbeat: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    /// Where `flock` works, it also keeps out earlier versions, and lasts while a run is suspended.
    _flock: Option<File>,
}

impl Lock {
    pub(super) fn take(folder: &Path, name: &str) -> io::Result<Self> {
        create_folder(folder)?;
        let flock = private().create(true).append(true).open(folder.join(name));
        let flock = flock.and_then(|file| file.lock().map(|()| file)).ok();
        let (marker, holder) = (folder.join(format!("{name}.holder")), holder());
        let mut file = create_when_free(folder, &marker)?;
        if let Err(error) = beat(&mut file, &holder, 0) {
            return fs::remove_file(&marker).and(Err(error));
        }
        let (stop, stopped) = mpsc::channel();
        let text = holder.clone();
        let thread = thread::spawn(move || {
            let mut count = 0;
            while stopped.recv_timeout(BEAT) == Err(RecvTimeoutError::Timeout) {
                count += 1;
                let _ = beat(&mut file, &text, count);
            }
        });
        Ok(Self { marker, holder, heartbeat: Some((stop, thread)), _flock: flock })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // NFS would keep a file that is still open, under another name.
        if let Some((stop, thread)) = self.heartbeat.take() {
            drop(stop);
            let _ = thread.join();
        }
        if fs::read_to_string(&self.marker).is_ok_and(|text| text.starts_with(&self.holder)) {
            let _ = fs::remove_file(&self.marker);
        }
    }
}

fn create_when_free(folder: &Path, marker: &Path) -> io::Result<File> {
    let (mut seen, mut since) = (Vec::new(), Instant::now());
    loop {
        match private().write(true).create_new(true).open(marker) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => thread::sleep(POLL),
            // A logout has just removed the folder.
            Err(error) if error.kind() == ErrorKind::NotFound && !folder.exists() => {
                create_folder(folder)?;
            }
            result => return result,
        }
        let content = match fs::read(marker) {
            Err(error)
                if [ErrorKind::NotFound, ErrorKind::StaleNetworkFileHandle]
                    .contains(&error.kind()) =>
            {
                Vec::new()
            }
            result => result?,
        };
        if content != seen {
            (seen, since) = (content, Instant::now());
        }
        let round = since.elapsed().as_secs() / ABANDONED_AFTER.as_secs();
        if round > 0 || has_died(&seen) {
            remove_abandoned(marker, &seen, round)?;
        }
    }
}

/// Of several waiters, only one may remove the marker, or it could remove another's new one. If that
/// one dies here, the next round has a claim of its own.
fn remove_abandoned(marker: &Path, seen: &[u8], round: u64) -> io::Result<()> {
    let claim = marker.with_added_extension(round.to_string());
    match private().write(true).create_new(true).open(&claim) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
        result => drop(result?),
    }
    let is_same = fs::read(marker).unwrap_or_default() == seen && marker.symlink_metadata().is_ok();
    let removed = if is_same { fs::remove_file(marker) } else { Ok(()) };
    fs::remove_file(claim).and(removed)
}

fn beat(file: &mut File, holder: &str, count: u64) -> io::Result<()> {
    file.rewind()?;
    file.write_all(format!("{holder}{count}\n").as_bytes())?;
    super::sync(file)
}

fn holder() -> String {
    format!("{}\n{}\n", computer(), process::id())
}

/// A process id means something only on its own computer, and in its own container.
fn computer() -> String {
    let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
    format!("{} {}", hostname::get().unwrap_or_default().display(), namespace.display())
}

#[cfg(unix)]
fn has_died(marker: &[u8]) -> bool {
    use rustix::{
        io::Errno,
        process::{Pid, test_kill_process},
    };
    let text = String::from_utf8_lossy(marker);
    let [place, id, _] = text.lines().collect::<Vec<_>>()[..] else { return false };
    let id = id.parse().ok().filter(|id| *id > 0).and_then(Pid::from_raw);
    place == computer() && id.is_some_and(|id| test_kill_process(id) == Err(Errno::SRCH))
}

#[cfg(not(unix))]
fn has_died(_: &[u8]) -> bool {
    false
}

fn create_folder(path: &Path) -> io::Result<()> {
    let mut folder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(path)
}

fn private() -> fs::OpenOptions {
    let mut file = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut file, 0o600);
    file
}
