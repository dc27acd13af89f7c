use std::{fmt, path::PathBuf, sync::Arc};

use anyhow::{Result, bail};
use gatepass_config::{ConfigPath, Secret};
use secrecy::ExposeSecret;
use serde::Deserialize;

use crate::{
    PostgresUrl,
    parameters::{self, Accepts},
};

/// A `database` key: `sqlite:PATH` or a `postgres://` URL, in place or in a file.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Secret")]
pub struct DatabaseConfig {
    url: Secret,
    folder: ConfigPath,
}

impl From<Secret> for DatabaseConfig {
    fn from(url: Secret) -> Self {
        Self { url, folder: PathBuf::new().into() }
    }
}

pub(super) enum Location {
    Sqlite(PathBuf),
    Postgres(Arc<PostgresUrl>),
}

impl DatabaseConfig {
    /// Checks the URL without connecting.
    pub fn check(&self) -> Result<()> {
        self.location().map(drop)
    }

    /// The file, if this is an SQLite database.
    pub fn sqlite_path(&self) -> Result<Option<PathBuf>> {
        Ok(match self.location()? {
            Location::Sqlite(path) => Some(path),
            Location::Postgres(_) => None,
        })
    }

    pub(super) fn location(&self) -> Result<Location> {
        let url = self.url.read()?;
        let url = url.expose_secret().trim();
        if let Some(rest) = url.strip_prefix("sqlite:") {
            let rest = rest.strip_prefix("//").unwrap_or(rest);
            let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
            // Other programs need this to make the file. Here it changes nothing.
            parameters::parse(query, &[("mode", Accepts::OneOf(&["rwc", "rw"]))])?;
            if matches!(path, "" | ":memory:") {
                bail!("an SQLite database needs a file, as in sqlite:gatepass.db");
            }
            return Ok(Location::Sqlite(self.folder.join(path)));
        }
        if !matches!(url.split_once("://"), Some(("postgres" | "postgresql", _))) {
            bail!(
                "a database is sqlite:PATH or postgres://USER:PASSWORD@HOST/NAME, with any of @:/?# in the password percent-encoded"
            );
        }
        Ok(Location::Postgres(PostgresUrl::parse(url)?.into()))
    }
}

/// Names the database without its password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}
