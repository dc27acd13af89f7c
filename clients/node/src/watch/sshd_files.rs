//! Keeps sshd's two files, and the config, in step with what they are made from.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use anyhow::Result;

use super::Watch;
use crate::{
    config::{self, Config},
    sshd::files,
};

/// It differs whenever the file has been changed, replaced or removed.
type Version = Option<(u64, u64, i64, i64)>;

#[derive(Default)]
pub struct Writer {
    config: Version,
    ca_keys: Option<[Version; 3]>,
    list: Option<(u64, [Version; 3])>,
}

impl Writer {
    /// A failure in one part holds back neither of the others.
    pub fn update(&mut self, watch: &Watch) -> Result<()> {
        let reloaded = self.reload(watch);
        let config = watch.config.read().clone();
        let listed = self.update_list(watch, &config);
        listed.and(self.update_ca_keys(&config)).and(reloaded)
    }

    fn reload(&mut self, watch: &Watch) -> Result<()> {
        let found = version(Some(Path::new(config::PATH)));
        if found != self.config {
            let config = Config::load()?;
            (*watch.config.write(), self.config) = (config, found);
        }
        Ok(())
    }

    fn update_ca_keys(&mut self, config: &Config) -> Result<()> {
        let theirs = version(config.sshd.trusted_user_ca_keys.as_deref());
        let versions = || Some([self.config, theirs, version(Some(&config.sshd.ca_keys_file()))]);
        if versions() != self.ca_keys {
            files::write_ca_keys(config)?;
            self.ca_keys = versions();
        }
        Ok(())
    }

    fn update_list(&mut self, watch: &Watch, config: &Config) -> Result<()> {
        let (ours, theirs) =
            (watch.known.read().serials_version, version(config.sshd.revoked_keys.as_deref()));
        let versions =
            || Some((ours, [self.config, theirs, version(Some(&config.sshd.revoked_file()))]));
        if versions() != self.list {
            let serials = watch.known.read().serials();
            files::write_list(config, &serials)?;
            self.list = versions();
        }
        Ok(())
    }
}

fn version(path: Option<&Path>) -> Version {
    let file = fs::metadata(path?).ok()?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}
