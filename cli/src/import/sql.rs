//! OA4MP's tables in PostgreSQL or MySQL. Sites add and lack columns and change their types, so
//! each known column that exists is read as text.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sqlx::{AssertSqlSafe, MySqlConnection, PgConnection, Row};

use super::{
    connect,
    records::{Record, Store},
};

const COLUMNS: [&str; 12] = [
    "oauth_consumer_key",
    "oauth_client_pubkey",
    "name",
    "home_url",
    "error_url",
    "email",
    "proxy_limited",
    "creation_ts",
    "approver",
    "approved",
    "approval_ts",
    "status",
];

enum Source {
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

pub async fn read(url: &str, schema: Option<&str>) -> Result<Store> {
    let connected = tokio::time::timeout(
        Duration::from_secs(15),
        Source::connect(url.trim().trim_start_matches("jdbc:")),
    )
    .await;
    let mut source = connected.context("OA4MP's database did not answer")??;
    let own = if matches!(source, Source::Postgres(_)) {
        "SELECT current_schema()::text"
    } else {
        "SELECT DATABASE()"
    };
    let candidates = match schema {
        Some(schema) => vec![schema.to_owned()],
        None => {
            [source.rows(own.to_owned(), &[]).await?.concat(), vec!["oauth".to_owned()]].concat()
        }
    };
    for schema in &candidates {
        if let Some(clients) = source.table(schema, "clients").await? {
            let approvals = source.table(schema, "client_approvals").await?;
            let approvals = approvals.with_context(|| {
                format!("{schema} has no table client_approvals that this user can read")
            })?;
            return Ok(Store { clients, approvals, unreadable: Vec::new() });
        }
    }
    bail!(
        "found no OA4MP table `clients` in: {}; name its schema with --schema",
        candidates.join(", ")
    )
}

impl Source {
    async fn connect(url: &str) -> Result<Self> {
        let connected = match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                connect::postgres(url).await.map(Self::Postgres)
            }
            Some(("mysql" | "mariadb", _)) => connect::mysql(url).await.map(Self::MySql),
            _ => bail!("a database's URL begins with postgres:// or mysql://"),
        };
        connected.context("cannot connect to OA4MP's database")
    }

    /// `None` means that there is no such table with a consumer key in it.
    async fn table(&mut self, schema: &str, table: &str) -> Result<Option<Vec<Record>>> {
        let postgres = matches!(self, Self::Postgres(_));
        let describe = if postgres {
            "SELECT column_name::text, data_type::text FROM information_schema.columns WHERE table_schema = $1 AND table_name = $2"
        } else {
            "SELECT CAST(column_name AS CHAR), CAST(data_type AS CHAR) FROM information_schema.columns WHERE table_schema = ? AND table_name = ?"
        };
        let mut columns = self.rows(describe.to_owned(), &[schema, table]).await?;
        columns.retain(|column| COLUMNS.contains(&&*column[0].to_lowercase()));
        if !columns.iter().any(|column| column[0].eq_ignore_ascii_case(COLUMNS[0])) {
            return Ok(None);
        }

        ensure!(!schema.contains(['"', '`']), "a schema's name cannot hold a quote");
        let quote = |name: &str| if postgres { format!("\"{name}\"") } else { format!("`{name}`") };
        let as_text =
            columns.iter().map(|column| match (postgres, &*column[1], quote(&column[0])) {
                (true, "bytea", name) => format!("encode({name}, 'escape')"),
                (true, _, name) => format!("{name}::text"),
                // MySQL keeps this type in UTC, and the driver asks for it in UTC.
                (false, "timestamp", name) => format!("CONCAT({name}, 'Z')"),
                (false, _, name) => format!("CAST({name} AS CHAR)"),
            });
        let select = format!(
            "SELECT {} FROM {}.{}",
            as_text.collect::<Vec<_>>().join(", "),
            quote(schema),
            quote(table)
        );
        let rows = self
            .rows(select, &[])
            .await
            .with_context(|| format!("cannot read {schema}.{table}"))?;
        let records = rows.into_iter().enumerate().map(|(index, row)| Record {
            origin: format!("row {} of {table}", index + 1),
            fields: columns.iter().map(|column| column[0].to_lowercase()).zip(row).collect(),
        });
        Ok(Some(records.collect()))
    }

    /// Every cell as text, with null as empty.
    async fn rows(&mut self, sql: String, values: &[&str]) -> Result<Vec<Vec<String>>> {
        macro_rules! fetch {
            ($connection:expr) => {{
                let query = values
                    .iter()
                    .fold(sqlx::query(AssertSqlSafe(sql)), |query, value| query.bind(*value));
                let rows = query.fetch_all($connection).await?;
                let cells = rows.iter().map(|row| {
                    let cell = |index| {
                        Ok(String::from_utf8_lossy(
                            row.try_get_unchecked::<Option<&[u8]>, _>(index)?.unwrap_or_default(),
                        )
                        .into_owned())
                    };
                    (0..row.len()).map(cell).collect()
                });
                cells.collect()
            }};
        }
        match self {
            Self::Postgres(connection) => fetch!(connection),
            Self::MySql(connection) => fetch!(connection),
        }
    }
}
