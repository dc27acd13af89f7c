//! Files whose errors say which file, and whose writes are all or nothing.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use anyhow::{Context, Result};

pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Reads text, as UTF-8 or UTF-16.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(gatepass_pkix::decode_text(&read(path)?).into_owned())
}

/// Makes a folder, and those above it, for the owner alone.
pub fn create_private_dir(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot create the folder {}", path.display()))
}

/// Writes a file that only its owner can read.
pub fn write_private(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    write(path, content.as_ref(), 0o600, path)
}

/// Writes a private file, with the owner and the mode of another.
pub fn write_private_like(path: &Path, content: impl AsRef<[u8]>, model: &Path) -> Result<()> {
    write(path, content.as_ref(), 0o600, model)
}

pub fn write_public(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    write(path, content.as_ref(), 0o644, path)
}

fn write(path: &Path, content: &[u8], mode: u32, model: &Path) -> Result<()> {
    let replace = || -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let folder = path.parent().ok_or(io::ErrorKind::InvalidFilename)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        let mut permissions = Permissions::from_mode(mode);
        // Root may be rewriting a file that a service's account must go on reading.
        if let Ok(old) = fs::metadata(model) {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            permissions = old.permissions();
        }
        file.as_file().set_permissions(permissions)?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        File::open(folder)?.sync_all()
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}
