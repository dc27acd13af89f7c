//! Runs sea-orm's statements, and gives it the rows.

use std::collections::BTreeMap;

use rusqlite::{
    Connection, ErrorCode, Row,
    types::{ToSqlOutput, ValueRef},
};
use sea_orm::{DbErr, ProxyRow, QueryResult, RuntimeErr, Statement, Value};

use crate::{
    connection::Reply,
    error::{cannot_store, disconnected},
};

/// The widest tuple that sea-orm reads.
const MAX_TUPLE: usize = 12;

pub(super) fn run(connection: &Connection, statement: &Statement) -> Result<Reply, DbErr> {
    let mut prepared = connection.prepare_cached(&statement.sql).map_err(error)?;
    let values = statement.values.iter().flat_map(|values| &values.0);
    let values: Vec<_> = values.map(parameter).collect::<Result<_, _>>()?;
    let writes = !prepared.readonly();
    // SQLite may compile the statement again as it starts, so the columns are read at the first row.
    let mut columns = None;
    let rows = prepared.query_map(rusqlite::params_from_iter(values), |row| {
        read(row, columns.get_or_insert_with(|| Column::all(row.as_ref())))
    });
    let rows = rows.and_then(Iterator::collect).map_err(error)?;
    Ok(Reply { rows, rows_affected: if writes { connection.changes() } else { 0 } })
}

/// Runs a statement that has no parameters and no rows.
pub(super) fn command(connection: &Connection, sql: &str) -> Result<(), DbErr> {
    connection.prepare_cached(sql).and_then(|mut it| it.execute([])).map(drop).map_err(error)
}

#[expect(clippy::needless_pass_by_value, reason = "for `map_err`")]
pub(super) fn error(error: rusqlite::Error) -> DbErr {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => disconnected(error.to_string()),
        Some(
            ErrorCode::DiskFull
            | ErrorCode::SystemIoFailure
            | ErrorCode::ReadOnly
            | ErrorCode::CannotOpen,
        ) => cannot_store(error.to_string()),
        _ => DbErr::Query(RuntimeErr::Internal(error.to_string())),
    }
}

fn parameter(value: &Value) -> Result<ToSqlOutput<'_>, DbErr> {
    let refused = || DbErr::Type("a parameter is not text, bytes, a boolean or an i64".to_owned());
    let value = match value {
        Value::Bool(flag) => flag.map(|flag| ValueRef::Integer(flag.into())),
        Value::Int(number) => number.map(|number| ValueRef::Integer(number.into())),
        Value::BigInt(number) => number.map(ValueRef::Integer),
        // sea-orm sends limits and offsets as this type.
        Value::BigUnsigned(Some(number)) => {
            Some(ValueRef::Integer((*number).try_into().map_err(|_| refused())?))
        }
        Value::String(text) => text.as_deref().map(ValueRef::from),
        Value::Bytes(bytes) => bytes.as_deref().map(ValueRef::from),
        _ => return Err(refused()),
    };
    Ok(ToSqlOutput::Borrowed(value.unwrap_or(ValueRef::Null)))
}

struct Column {
    name: String,
    is_boolean: bool,
}

impl Column {
    fn all(statement: &rusqlite::Statement<'_>) -> Vec<Self> {
        let columns = statement.columns().map(|column| Self {
            name: column.name().to_owned(),
            is_boolean: column.decl_type() == Some("boolean"),
        });
        columns.collect()
    }
}

/// A model's field must have the very type that is given here, so every integer is an `i64`.
fn read(row: &Row<'_>, columns: &[Column]) -> rusqlite::Result<QueryResult> {
    let (mut values, may_be_tuple) = (BTreeMap::new(), (2..=MAX_TUPLE).contains(&columns.len()));
    for (index, column) in columns.iter().enumerate() {
        let value: Value = match row.get_ref(index)? {
            ValueRef::Null => None::<String>.into(),
            ValueRef::Integer(flag) if column.is_boolean => (flag != 0).into(),
            ValueRef::Integer(number) => number.into(),
            ValueRef::Real(number) => number.into(),
            ValueRef::Text(_) => row.get::<_, String>(index)?.into(),
            ValueRef::Blob(bytes) => bytes.into(),
        };
        // sea-orm fills a tuple in the order of the map's keys, so these sort before any name.
        if may_be_tuple {
            values.insert(format!("\0{index:x}"), value.clone());
        }
        values.insert(column.name.clone(), value);
    }
    Ok(ProxyRow::new(values).into())
}
