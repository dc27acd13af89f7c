//! sea-orm's statements in, and its rows out.

use std::collections::BTreeMap;

use rusqlite::{
    Connection, ErrorCode, Row,
    types::{ToSqlOutput, ValueRef},
};
use sea_orm::{DbErr, ProxyRow, QueryResult, RuntimeErr, Statement, Value};

use crate::connection::Reply;

/// The widest tuple that sea-orm reads.
const MAX_TUPLE: usize = 12;

pub(super) fn run(connection: &Connection, statement: &Statement) -> Result<Reply, DbErr> {
    let mut prepared = connection.prepare_cached(&statement.sql).map_err(error)?;
    let values = statement.values.iter().flat_map(|values| &values.0);
    let values: Vec<_> = values.map(parameter).collect::<Result<_, _>>()?;
    let writes = !prepared.readonly();
    let rows = prepared.query_map(rusqlite::params_from_iter(values), read).map_err(error)?;
    let rows = rows.collect::<Result<_, _>>().map_err(error)?;
    Ok(Reply { rows, rows_affected: if writes { connection.changes() } else { 0 } })
}

/// Runs a statement that has no parameters and no rows.
pub(super) fn command(connection: &Connection, sql: &str) -> Result<(), DbErr> {
    connection.prepare_cached(sql).and_then(|mut it| it.execute([])).map(drop).map_err(error)
}

#[expect(clippy::needless_pass_by_value, reason = "for `map_err`")]
pub(super) fn error(error: rusqlite::Error) -> DbErr {
    let cause = RuntimeErr::Internal(error.to_string());
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => DbErr::Conn(cause),
        _ => DbErr::Query(cause),
    }
}

fn parameter(value: &Value) -> Result<ToSqlOutput<'_>, DbErr> {
    let refused = || DbErr::Type("a parameter is not text, bytes, a boolean or an i64".to_owned());
    let value = match value {
        Value::Bool(flag) => flag.map(|flag| ValueRef::Integer(flag.into())),
        Value::Int(number) => number.map(|number| ValueRef::Integer(number.into())),
        Value::BigInt(number) => number.map(ValueRef::Integer),
        // Limits and offsets.
        Value::BigUnsigned(Some(number)) => {
            Some(ValueRef::Integer((*number).try_into().map_err(|_| refused())?))
        }
        Value::String(text) => text.as_deref().map(ValueRef::from),
        Value::Bytes(bytes) => bytes.as_deref().map(ValueRef::from),
        _ => return Err(refused()),
    };
    Ok(ToSqlOutput::Borrowed(value.unwrap_or(ValueRef::Null)))
}

/// A model's field must have the very type that is given here, so every integer is an `i64`.
fn read(row: &Row<'_>) -> rusqlite::Result<QueryResult> {
    let columns = row.as_ref().columns();
    let (mut values, may_be_tuple) = (BTreeMap::new(), (2..=MAX_TUPLE).contains(&columns.len()));
    for (index, column) in columns.enumerate() {
        let value: Value = match row.get_ref(index)? {
            ValueRef::Null => None::<String>.into(),
            ValueRef::Integer(flag) if column.decl_type() == Some("boolean") => (flag != 0).into(),
            ValueRef::Integer(number) => number.into(),
            ValueRef::Real(number) => number.into(),
            ValueRef::Text(_) => row.get::<_, String>(index)?.into(),
            ValueRef::Blob(bytes) => bytes.into(),
        };
        // sea-orm fills a tuple in the order of the map's keys, so these sort before any name.
        if may_be_tuple {
            values.insert(format!("\0{index:x}"), value.clone());
        }
        values.insert(column.name().to_owned(), value);
    }
    Ok(ProxyRow::new(values).into())
}
