use anyhow::Result;
use gatepass_config::Secret;
use gatepass_secrets::token;
use sea_orm::ConnectionTrait;
use tempfile::TempDir;
use url::Url;

use super::DatabaseConfig;

/// An empty database for one test: on the server in `GATEPASS_TEST_POSTGRES`, or else in SQLite.
pub struct Scratch {
    pub config: DatabaseConfig,
    _folder: TempDir,
}

impl Scratch {
    pub async fn new() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let url = match std::env::var("GATEPASS_TEST_POSTGRES") {
            Ok(server) => {
                let name = format!("test_{}", token::id());
                let connection = sea_orm::Database::connect(&server).await?;
                connection.execute_unprepared(&format!("CREATE DATABASE {name}")).await?;
                connection.close().await?;
                Url::parse(&server)?.join(&format!("/{name}"))?.to_string()
            }
            Err(_) => format!("sqlite:{}", folder.path().join("test.db").display()),
        };
        Ok(Self { config: Secret::Text(url.into()).into(), _folder: folder })
    }
}
