use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;

const POLL: Duration = Duration::from_secs(1);

/// A value made from files, and made again when they change. A bad change keeps the old value.
#[derive(Debug)]
pub struct Reloading<T>(Arc<Mutex<Arc<T>>>);

impl<T: Send + Sync + 'static> Reloading<T> {
    /// `paths` are the files and folders that `load` reads.
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let mut seen = stamps(&paths);
        let current = Arc::new(Mutex::new(Arc::new(load()?)));
        let target = Arc::downgrade(&current);
        let source = Arc::new((paths, load));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(POLL).await;
                let Some(target) = target.upgrade() else { return };
                let source = Arc::clone(&source);
                let poll = tokio::task::spawn_blocking(move || {
                    let (paths, load) = &*source;
                    let stamps = stamps(paths);
                    if stamps != seen {
                        match load() {
                            Ok(value) => {
                                *target.lock() = Arc::new(value);
                                tracing::info!(?paths, "reloaded");
                            }
                            Err(error) => tracing::error!(
                                error = format!("{error:#}"),
                                "reload failed; keeping the old files"
                            ),
                        }
                    }
                    stamps
                });
                let Ok(stamps) = poll.await else { return };
                seen = stamps;
            }
        });
        Ok(Self(current))
    }

    pub fn get(&self) -> Arc<T> {
        Arc::clone(&self.0.lock())
    }
}

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// A file's inode and time of last change. Unlike the modification time, that cannot be preserved.
type Stamp = Option<(u64, i64, i64)>;

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |path: &Path| {
        fs::metadata(path).ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
    };
    let mut stamps = Vec::new();
    for path in paths {
        stamps.push(stamp(path));
        stamps.extend(
            fs::read_dir(path).into_iter().flatten().flatten().map(|entry| stamp(&entry.path())),
        );
    }
    stamps
}
