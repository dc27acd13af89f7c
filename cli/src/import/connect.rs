//! Connecting to OA4MP's database, with the same care over its URL as over our own.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use gatepass_database::{
    PostgresUrl,
    parameters::{
        self,
        Accepts::{self, Number, OneOf, Text},
    },
    system_roots,
};
use sqlx::{
    ConnectOptions, MySqlConnection, PgConnection,
    mysql::{MySqlConnectOptions, MySqlSslMode},
};
use tokio::time::timeout;
use url::Url;

/// How long each of a URL's hosts has to answer.
const TIMEOUT: Duration = Duration::from_secs(5);

const MYSQL_MODES: Accepts =
    OneOf(&["disabled", "preferred", "required", "verify_ca", "verify_identity"]);
const MYSQL_PARAMETERS: &[(&str, Accepts)] = &[
    ("ssl-mode", MYSQL_MODES),
    ("sslmode", MYSQL_MODES),
    ("ssl-ca", Text),
    ("sslca", Text),
    ("ssl-cert", Text),
    ("sslcert", Text),
    ("ssl-key", Text),
    ("sslkey", Text),
    ("tls-sni-servername", Text),
    ("socket", Text),
    ("charset", Text),
    ("collation", Text),
    ("time-zone", Text),
    ("timezone", Text),
    ("statement-cache-capacity", Number),
];

/// The import only reads, so it takes the first host that answers, even a standby.
pub async fn postgres(url: &str) -> Result<PgConnection> {
    let mut problems = Vec::new();
    for host in PostgresUrl::parse(url)?.hosts()? {
        match timeout(TIMEOUT, host.connect()).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) => problems.push(error.to_string()),
            Err(_) => problems.push("no answer".to_owned()),
        }
    }
    bail!("{}", problems.join("; "))
}

pub async fn mysql(url: &str) -> Result<MySqlConnection> {
    let url =
        Url::parse(url).ok().filter(|url| url.fragment().is_none() && !url.path().contains('@'));
    let url = url.context(
        "a MySQL URL is mysql://USER:PASSWORD@HOST:PORT/NAME, with any of @:/?# in the password percent-encoded",
    )?;
    let parameters = parameters::parse(url.query().unwrap_or(""), MYSQL_PARAMETERS)?;
    let has_roots = parameters.iter().any(|(name, _)| matches!(&**name, "ssl-ca" | "sslca"));
    let options = MySqlConnectOptions::from_url(&url)?;
    let options = match options.get_ssl_mode() {
        // sqlx would pass over the roots in these modes, and accept any server.
        MySqlSslMode::Preferred | MySqlSslMode::Required if has_roots => {
            options.ssl_mode(MySqlSslMode::VerifyCa)
        }
        MySqlSslMode::VerifyCa | MySqlSslMode::VerifyIdentity if !has_roots => {
            options.ssl_ca_from_pem(system_roots())
        }
        _ => options,
    };
    // sqlx's message already ends with its cause.
    options.connect().await.map_err(|error| anyhow!("{error}"))
}
