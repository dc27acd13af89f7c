use std::{fmt, path::PathBuf};

use anyhow::{Result, bail};
use gatepass_config::{ConfigPath, Secret};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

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
    Postgres(SecretString),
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
            let path =
                rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default();
            if matches!(path, "" | ":memory:") {
                bail!("an SQLite database needs a file, as in sqlite:gatepass.db");
            }
            return Ok(Location::Sqlite(self.folder.join(path)));
        }
        if !Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "postgres" | "postgresql")) {
            bail!(
                "a database is sqlite:PATH or postgres://USER:PASSWORD@HOST/NAME, with any of @:/?# in the password percent-encoded"
            );
        }
        Ok(Location::Postgres(url.into()))
    }
}

/// Names the database without its password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => {
                let url = Url::parse(url.expose_secret()).map_err(|_| fmt::Error)?;
                write!(
                    f,
                    "{} on {}",
                    url.path().trim_start_matches('/'),
                    url.host_str().unwrap_or("this host")
                )
            }
        }
    }
}
