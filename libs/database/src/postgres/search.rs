//! Finding the host that takes writes, and whether a pooler such as `PgBouncer` is in the way.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesOrdered};
use sea_orm::{DatabaseConnection, DbErr, RuntimeErr, SqlxPostgresConnector};
use sqlx::{
    ConnectOptions, Connection, PgConnection, Row,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::time::timeout;

use super::{LIMITS, PostgresUrl, READ_ONLY};
use crate::{
    TIMEOUT,
    connection::blocking,
    error::{disconnected, plain},
};

const POOL_SIZE: u32 = 10;
/// A firewall may forget a quiet connection, and tell neither end.
const MAX_IDLE: Duration = Duration::from_mins(1);

/// The connections to one host.
#[derive(Clone)]
pub(super) struct Pool {
    pub connections: DatabaseConnection,
    pub route: Route,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    /// Each transaction may get another session of the server, so no setting or prepared statement
    /// can be kept from one to the next.
    Pooler,
}

struct Host {
    options: PgConnectOptions,
    route: Route,
    writable: bool,
}

/// Gives the first host in the URL that takes writes. They are all asked at once, so that several
/// silent ones cost no more time than one.
pub(super) async fn search(url: Arc<PostgresUrl>) -> Result<Pool, DbErr> {
    let (shared, url) = (Arc::clone(&url), &*url);
    let unreadable = |error| disconnected(format!("{error:#}"));
    let hosts = blocking(move || shared.hosts().map_err(unreadable)).await?;
    // An only host is used even if it is read-only, so that a service can start and wait for it.
    if let [only] = &*hosts {
        return Ok(Host::ask(only, url).await?.pool());
    }
    let mut answers = FuturesOrdered::new();
    for options in &hosts {
        answers.push_back(async move { (options, Host::ask(options, url).await) });
    }
    let mut problems = Vec::new();
    while let Some((options, answer)) = answers.next().await {
        let problem = match answer {
            Ok(host) if host.writable => return Ok(host.pool()),
            Ok(_) => READ_ONLY.to_owned(),
            Err(error) => plain(error).to_string(),
        };
        problems.push(format!("{}:{}: {problem}", options.get_host(), options.get_port()));
    }
    Err(disconnected(format!("no host takes writes ({})", problems.join("; "))))
}

impl Host {
    async fn ask(options: &PgConnectOptions, url: &PostgresUrl) -> Result<Self, DbErr> {
        let ask = async {
            if !url.forbids_prepared_statements()
                && let Some(host) = Self::direct(options).await?
            {
                return Ok(host);
            }
            let options = options.clone().statement_cache_capacity(0);
            let (writable, _) = inspect(options.connect().await?).await?;
            Ok::<_, sqlx::Error>(Self { options, route: Route::Pooler, writable })
        };
        let answer = timeout(url.connect_timeout(), ask).await;
        answer
            .map_err(|_| disconnected("PostgreSQL does not answer"))?
            .map_err(|error| DbErr::Conn(RuntimeErr::SqlxError(error.into())))
    }

    /// Gives `None` for a pooler, which either refuses a session's settings or drops them.
    async fn direct(options: &PgConnectOptions) -> sqlx::Result<Option<Self>> {
        const PROTOCOL_VIOLATION: &str = "08P01";
        let options = options.clone().options(LIMITS).options([("gatepass.direct", "on")]);
        let connection = match options.connect().await {
            Err(sqlx::Error::Database(error))
                if error.code().as_deref() == Some(PROTOCOL_VIOLATION) =>
            {
                return Ok(None);
            }
            connected => connected?,
        };
        let (writable, direct) = inspect(connection).await?;
        Ok(direct.then_some(Self { options, route: Route::Direct, writable }))
    }

    fn pool(self) -> Pool {
        // A dead connection is found by its first statement, which is then repeated.
        let pool = PgPoolOptions::new()
            .test_before_acquire(false)
            .max_connections(POOL_SIZE)
            .acquire_timeout(TIMEOUT)
            .idle_timeout(MAX_IDLE)
            .connect_lazy_with(self.options);
        let connections = SqlxPostgresConnector::from_sqlx_postgres_pool(pool);
        Pool { connections, route: self.route }
    }
}

/// Says whether the session can write, and whether it has the settings that were sent for it.
async fn inspect(mut connection: PgConnection) -> sqlx::Result<(bool, bool)> {
    let sql = "SELECT current_setting('transaction_read_only') = 'off',
        current_setting('gatepass.direct', true) IS NOT DISTINCT FROM 'on'";
    let row = sqlx::raw_sql(sql).fetch_one(&mut connection).await?;
    connection.close().await?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}
